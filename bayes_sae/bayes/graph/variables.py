"""Parameters and effects as PyMC's random variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.graph.operations import Recorded, Recording, Translator
from bayes_sae.effects import Effect, Term
from bayes_sae.errors import DataError, SpecificationError, choose
from bayes_sae.numerics.expression import variable
from bayes_sae.priors import Parameter, Prior

_AREA = "area"


def native_name(parameter: Parameter) -> str | None:
    """PyMC's distribution for the parameter's prior, if it has one with the same limits."""
    prior, (law, arguments) = parameter.prior, parameter.law
    kind = "Flat" if prior is None else prior.distribution
    kind = "Exponential" if kind == "PC" and parameter.is_scale else kind
    return kind if hasattr(pm, kind) and law.support(**arguments) == parameter.bounds else None


def random_variable(parameter: Parameter, dims: str | None = None) -> Any:
    """PyMC's own distribution where there is one, and else one with the prior's own density."""
    name, prior, (lower, upper) = parameter.name, parameter.prior, parameter.bounds
    shape = () if parameter.size == 1 else (parameter.size,)
    start = parameter.constrain(np.zeros(parameter.size))[0].reshape(shape)
    placed: dict[str, Any] = {"shape": shape, "dims": dims}
    if kind := native_name(parameter):
        build, arguments = getattr(pm, kind), parameter.law[1]
        if prior is None or prior.on is None:
            return build(
                name, **arguments, **placed, initval=None if _starts_well(parameter) else start
            )
        powered = build(f"{name}_{prior.on}", **arguments, **placed, initval=start**parameter.power)
        return pm.Deterministic(name, powered ** (1 / parameter.power), dims=dims)
    limits = [None if np.isinf(end) else end for end in (lower, upper)]
    return pm.CustomDist(
        name,
        logp=_PriorDensity(parameter),
        random=_PriorDraws(parameter),
        support_point=lambda rv, size: pt.as_tensor(start),
        default_transform=None if lower == -inf else pm.distributions.transforms.Interval(*limits),
        **placed,
    )


def _starts_well(parameter: Parameter) -> bool:
    """Whether the middle of the prior is near the rough estimate, which spares an ``initval``."""
    if parameter.law[0].quantile is None:
        return False
    return bool(np.abs(parameter.free(parameter.quantile(np.array([0.5])))).max() < 4)


@dataclass(frozen=True, eq=False)
class _PriorDensity:
    parameter: Parameter

    def __call__(self, value: Any) -> Any:
        translate, size = Translator(), self.parameter.size
        density = translate(self.parameter.log_prior(translate.record(value, size))).sum() / size
        return pt.broadcast_to(density, value.shape)


@dataclass(frozen=True, eq=False)
class _PriorDraws:
    parameter: Parameter

    def __call__(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        return self.parameter.quantile(rng.uniform(size=size or ()))


def unbounded(parameter: Parameter, value: Any) -> Any:
    """`Parameter.free`, of a tensor."""
    (lower, upper), value = parameter.bounds, pt.atleast_1d(value)
    if isfinite(upper):
        free, at_zero = pt.log(value - lower) - pt.log(upper - value), (lower + upper) / 2
    else:
        free = pt.log(value - lower) if isfinite(lower) else value / parameter.unit
        at_zero = lower + 1 if isfinite(lower) else 0.0
    shift = parameter.free(np.full(parameter.size, at_zero))
    return free + shift


@dataclass(frozen=True, eq=False)
class _Colouring:
    """An effect at some rows, from its parameters and from standard normals."""

    effect: Effect
    name: str
    rows: pd.DataFrame

    @property
    def term(self) -> Term:
        return Term(self.effect, self.name, self.effect.structure(self.rows, _AREA))

    def __call__(self) -> Recording:
        term = self.term
        values = {p.name: variable(p.size) for p in term.parameters}
        parts = term.components(values)
        noises = [variable(part.size) for part in parts]
        effect = sum(part.coloured(z) for part, z in zip(parts, noises, strict=True))
        return [*values.values(), *noises], [term.loading(self.rows).times(effect)]


def effect_variable(
    effect: Effect, name: str, ids: Any, dims: Any, given: Mapping[str, Any]
) -> Any:
    """What `Effect.to_pymc` describes."""
    columns = effect.columns(_AREA)
    if isinstance(ids, pd.DataFrame):
        rows = ids.reset_index(drop=True)
    elif len(set(columns)) == 1 and pd.api.types.is_list_like(ids):
        rows = pd.DataFrame({columns[0]: pd.Series(ids).array})
    else:
        raise SpecificationError(
            f"For {effect!r}, ids must be a DataFrame with the columns {columns}."
        )
    if lacking := [column for column in columns if column not in rows]:
        raise DataError(f"ids lacks the column {lacking[0]!r}. Name the effect's own with on=.")
    colouring = _Colouring(effect, name, rows)
    term, values = colouring.term, []
    own = {p.name.removeprefix(f"{name}_"): p.with_scale(1.0) for p in term.parameters}
    for short in given:
        choose(own, short, f"parameter of {type(effect).__name__}")
    for short, parameter in own.items():
        value = given.get(short)
        if value is None or isinstance(value, Prior):
            value = random_variable(parameter if value is None else parameter.with_prior(value))
        values.append(pt.as_tensor(value, dtype="float64"))
    operation = Recorded("Effect", colouring)
    size = operation.program.n_inputs - sum(p.size for p in term.parameters)
    noise = pm.Normal(f"{name}_z", shape=size)
    return pm.Deterministic(name, operation.of(*values, noise), dims=dims)
