"""The nested-error model of several responses (Fuller and Harter 1987; Datta, Day and Basawa 1999).

Given the draws, each response alone follows an ordinary nested-error model. So the ordinary model
checks its data and makes its predictions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.data.columns import refuse_rows
from bayes_sae.data.formula import parse_formula
from bayes_sae.effects import IID, Axis, Effect, Structure, as_effects
from bayes_sae.effects.correlated import correlated
from bayes_sae.errors import DataError, SpecificationError, listing
from bayes_sae.estimates import Estimates
from bayes_sae.latent.likelihood import Coupled, Likelihood
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import Outcome, Predictor
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianFit, BayesianModel
from bayes_sae.models.nested_error.bayesian import BayesianNestedErrorFit
from bayes_sae.models.nested_error.model import NestedError
from bayes_sae.models.responses import RESPONSE, correlated_terms, stacked_rows
from bayes_sae.models.rows import sorted_rows
from bayes_sae.priors import Values
from bayes_sae.priors.laws import normal_log_density

_PREFIX = "residual_"


@dataclass(eq=False)
class _Likelihood(Likelihood):
    """Each observation's density is that given the unit's other responses, as LOO needs it."""

    rows: np.ndarray
    observed: np.ndarray
    names: list[str]
    errors: Structure

    def __post_init__(self) -> None:
        self.parameters = [replace(p, name=_PREFIX + p.name) for p in self.errors.parameters]

    def _own(self, values: Values) -> Values:
        return {p.name: values[_PREFIX + p.name] for p in self.errors.parameters}

    def coupled(self, values: Values) -> Coupled:
        return Coupled(self.observed, *self.errors.components(self._own(values)))

    def derived(self, values: Values) -> Values:
        return {_PREFIX + k: v for k, v in self.errors.derived(self._own(values)).items()}

    def _covariance(self, values: Values) -> np.ndarray:
        sd = np.concatenate([values[f"{_PREFIX}sigma[{name}]"] for name in self.names], axis=-1)
        found, between = sd[..., :, None] * sd[..., None, :], self.derived(values)
        for (i, a), (j, b) in combinations(enumerate(self.names), 2):
            found[..., i, j] *= between[f"{_PREFIX}correlation[{a},{b}]"][..., 0]
            found[..., j, i] = found[..., i, j]
        return found

    def _by_response(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], len(self.names), -1)

    def scores(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each error given the unit's others, in SDs, and that SD."""
        precision = np.linalg.inv(self._covariance(values))
        sd = np.einsum("...kk->...k", precision)[..., None] ** -0.5
        scores = precision @ self._by_response(self.observed - eta) * sd
        return scores.reshape(eta.shape), (sd + 0 * scores).reshape(eta.shape)

    def log_density(self, eta: Any, values: Values) -> np.ndarray:
        scores, sd = self.scores(eta, values)
        return normal_log_density(scores, 0.0, 1.0) - np.log(sd)

    def joint_log_density(self, eta: np.ndarray, values: Values) -> np.ndarray:
        root = np.linalg.cholesky(self._covariance(values))
        scores = np.linalg.solve(root, self._by_response(self.observed - eta))
        sd = np.einsum("...kk->...k", root)[..., None]
        return (normal_log_density(scores, 0.0, 1.0) - np.log(sd)).sum(axis=(-2, -1))

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return (special.ndtr(self.scores(eta, values)[0]),) * 2

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        y = self._by_response(self.observed)
        return self.observed, np.repeat(1 / y.var(axis=1), y.shape[1])

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        noise = self._by_response(rng.standard_normal(eta.shape))
        return eta + (np.linalg.cholesky(self._covariance(values)) @ noise).reshape(eta.shape)

    def distribution(self, eta: Any, values: Values) -> None:
        return None


class MultivariateNestedError(BayesianModel):
    """What ``NestedError("y1 + y2 ~ x", ...)`` gives."""

    outcome_keys = (RESPONSE,)

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        effects: Effect | Sequence[Effect] | None = IID(),
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.area, self.priors = formula, area, dict(priors or {})
        self.effects, parsed = as_effects(effects), parse_formula(formula)
        right = formula.partition("~")[2]
        self.margins = {
            name.strip("`"): NestedError(f"{name} ~{right}", data, area=area, effects=effects)
            for name in parsed.responses
        }
        first = next(iter(self.margins.values()))
        self.design = first.design
        if first.design.offset_names or any(t.width > 1 or not t.on for t in first.terms):
            raise SpecificationError("Several responses take no offsets, slopes or smooths.")
        columns = list(dict.fromkeys(c for each in self.margins.values() for c in each.data))
        self.data, self.whole_data = sorted_rows(data, [area], columns)
        self._y = np.array([self._response(name) for name in parsed.responses])
        missing = np.isnan(self._y)
        refuse_rows(
            self.data,
            missing.any(axis=0) & ~missing.all(axis=0),
            f"Only some of {listing(self.margins)} are given",
            area=area,
            advice="Fit each response alone, which uses every unit that has it.",
        )
        centred = self._y[:, ~missing[0]] - np.nanmean(self._y, axis=1, keepdims=True)
        if not centred.any(axis=1).all() or np.linalg.eigvalsh(np.corrcoef(centred))[0] < 1e-10:
            raise DataError(f"One of {listing(self.margins)} is a sum of the others. Leave it out.")
        self.rows = stacked_rows(self.data, list(self.margins))
        self.latent  # noqa: B018  (building it checks the priors)

    def _response(self, name: str) -> np.ndarray:
        return type(self.design)(f"{name} ~ 1", self.data, area=self.area).response

    @property
    def predictor_rows(self) -> pd.DataFrame:
        return self.rows

    def _build_latent(self) -> LatentModel:
        names, columns, y = list(self.margins), self.design.names, self._y
        rows = np.flatnonzero(~np.isnan(y.ravel()))
        centres, scales = np.nanmean(y, axis=1), np.nanstd(y, axis=1)
        errors = correlated(Axis(RESPONSE, pd.Index(names)))
        own = dict(zip((f"sigma[{name}]" for name in names), scales, strict=True))
        scaled = [p.with_scale(own[p.name]) if p.name in own else p for p in errors.parameters]
        outcomes = [
            Outcome(part, k * len(columns), columns, centres[k], scales[k])
            for k, part in enumerate(np.split(rows, len(names)))
        ]
        predictor = Predictor.of(
            linalg.block_diag(*[self.design.build(self.data)] * len(names)),
            [f"{column}[{name}]" for name in names for column in columns],
            correlated_terms(
                self.effects, self.rows, self.area, dict(zip(names, scales, strict=True))
            ),
            self.rows,
            centre=centres[0],
            scale=scales[0],
            outcomes=tuple(outcomes),
        )
        likelihood = _Likelihood(rows, y.ravel()[rows], names, replace(errors, parameters=scaled))
        return LatentModel(predictor, likelihood, self.priors)

    def _bayesian_fit(self, **fields: Any) -> "MultivariateFit":
        return MultivariateFit(**fields)

    def arguments(self) -> dict[str, Any]:
        names = ("formula", "area", "effects", "priors")
        return {name: getattr(self, name) for name in names} | {"data": self.whole_data}

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        return self._samplers()

    def equations(self) -> list[str]:
        errors = "e ~ N(0, Σ), with SDs residual_sigma[·] and LKJ(1) correlations"
        return [f"({', '.join(self.margins)}) = η + e", *self._predictor_equations(), errors]


@dataclass(repr=False, eq=False, kw_only=True)
class MultivariateFit(BayesianFit[MultivariateNestedError]):
    """Posterior draws of a nested-error model of several responses."""

    def estimates(self, census: Any = None, **options: Any) -> Estimates:
        """The mean of each response under its own name, from a ``census`` or from ``means=``.

        The options are those for one response. Draws for units and areas that were not sampled
        are right for each response, but are independent between the responses.
        """
        if "indicators" in options or isinstance(options.get("by"), Mapping):
            raise SpecificationError("Several responses give their means, at one level of by=.")
        seed = self.seed if (given := options.pop("seed", None)) is None else given
        found = {
            name: self._margin(k).estimates(census, seed=seed + k, **options)
            for k, name in enumerate(self.model.margins)
        }
        first = next(iter(found.values()))
        draws = {name: each.draws[0].to_numpy() for name, each in found.items()}
        n = first.to_frame()["n"].to_numpy()
        return Estimates.from_draws(first.domains, draws, n=n, method=self.method)

    def _margin(self, k: int) -> BayesianNestedErrorFit:
        (name, model), whole = list(self.model.margins.items())[k], self.posterior
        values = {key.removesuffix(f"[{name}]"): draws for key, draws in whole.values.items()}
        effects = {}
        for term in self.model.latent.predictor.terms:
            ids = term.axes[-1].ids
            by_response = whole.effects[term.name].reshape(whole.n_draws, -1, len(ids))
            effects[term.name] = by_response[..., ids.get_loc(name)]
        coefficients = np.split(whole.coefficients, len(self.model.margins), axis=1)[k]
        return BayesianNestedErrorFit(
            model=model,
            method=self.method,
            seed=self.seed,
            diagnostics=self.diagnostics,
            posterior=Posterior(whole.chains, coefficients, values, effects),
        )

    def _held_out(self, hidden: np.ndarray) -> np.ndarray:
        if len(hidden) > 1:
            raise SpecificationError(
                "Several responses are left out only one at a time, each given the unit's others. "
                "Use criteria(), or fit each response alone."
            )
        return super()._held_out(hidden)

    def _keys(self) -> pd.DataFrame:
        return pd.DataFrame(self.model.observations()[[self.model.area, RESPONSE]])

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        latent, posterior = self.model.latent, self.posterior
        effects = {name: draws.mean(axis=0) for name, draws in posterior.effects.items()}
        rows = latent.likelihood.rows
        fitted = latent.predictor.at(posterior.coefficients.mean(axis=0), effects, rows)
        sd = [posterior.values[f"{_PREFIX}sigma[{name}]"].mean() for name in self.model.margins]
        return fitted, latent.likelihood.observed - fitted, np.repeat(sd, len(rows) // len(sd))
