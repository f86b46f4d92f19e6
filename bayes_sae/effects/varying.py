"""Coefficients that vary over the levels of an effect."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains
from bayes_sae.data.design import INTERCEPT, Design
from bayes_sae.data.formula import parse_formula
from bayes_sae.effects.axes import CovariateAxis, Exchangeable
from bayes_sae.effects.base import Effect, Structure
from bayes_sae.effects.combined import check_parts, product
from bayes_sae.effects.component import Component
from bayes_sae.effects.correlated import MOST_COPIES, correlated
from bayes_sae.effects.independent import IID
from bayes_sae.errors import DataError, SpecificationError, listing, warn
from bayes_sae.priors import Values

# In SDs: a column whose mean is further from zero than this is likely a year.
_FAR_FROM_ZERO = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes(CovariateAxis):
    """The columns of a formula."""

    is_copies = True

    design: Design

    @property
    def heading(self) -> str:
        return "coefficient"

    @property
    def columns(self) -> list[str]:
        return self.design.columns

    def covariates(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        return self.design.build(rows, what=what)


@dataclass(frozen=True, repr=False)
class Varying(Effect):
    """Coefficients that vary: each column of a formula gets its own copy of an effect.

    The copies have their own SDs, and correlations with the uniform LKJ prior (Lewandowski,
    Kurowicka and Joe 2009). They are departures from the model's coefficients, so put the same
    columns in its formula. ``Varying("1 + days", IID())`` is lme4's ``(1 + days | area)``, and
    around `BYM2` it is the spatially varying coefficient of Gelfand and others (2003).

    Parameters
    ----------
    formula : str
        The right side of a formula. It has an intercept unless it starts with ``0 +``.
    effect : Effect
        How the coefficients vary: between areas, over a map or in time.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> sae.Varying("0 + income", sae.RandomWalk(on="year"))
    Varying(formula='0 + income', effect=RandomWalk(on='year'))
    """

    kind = "varying"
    formula: str
    effect: Effect = field(default_factory=IID)

    def __post_init__(self) -> None:
        check_parts(self, [self.effect])
        if not isinstance(self.formula, str) or parse_formula(self._whole).responses:
            raise SpecificationError(
                f"Varying takes the right side of a formula, such as '1 + x', not {self.formula!r}."
            )

    @cached_property
    def _whole(self) -> str:
        return self.formula if "~" in self.formula else f"~ {self.formula}"

    @property
    def _covariates(self) -> list[str]:
        parsed = parse_formula(self._whole)
        return parsed.columns(parsed.factors)

    def columns(self, area: str) -> list[str]:
        return [*self.effect.columns(area), *self._covariates]

    def known_areas(self, area: str) -> list[pd.Index]:
        return self.effect.known_areas(area)

    def default_names(self, area: str) -> list[str]:
        by_columns = "_".join([self.kind, *self._covariates])
        return [self.kind, by_columns, f"{by_columns}_{self.effect.default_names(area)[0]}"]

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        design, each = Design(self._whole, data, area=area), self.effect.structure(data, area)
        if not 1 <= len(design.names) <= MOST_COPIES:
            raise SpecificationError(
                f"Varying takes 1 to {MOST_COPIES} columns, and {self.formula!r} makes "
                f"{len(design.names):,}. For the levels of a category, use Interaction."
            )
        _check_slopes(design, each, data)
        slopes = Slopes(self.formula.strip(" ~"), pd.Index(design.names), design=design)
        between = correlated(slopes, _units(design))

        def trends(rows: pd.DataFrame, what: str) -> dict[str, np.ndarray]:
            return {
                name if column == INTERCEPT else f"{column}:{name}": line * values
                for name, line in each.trends(rows, what).items()
                for column, values in zip(design.names, design.build(rows).T, strict=True)
            }

        single = any(p.name == "sigma" for p in each.parameters)
        return replace((product if single else _by_component)(each, between), trends=trends)


def _units(design: Design) -> np.ndarray:
    """The size of a coefficient that moves η by about 1, so that priors ignore units."""
    x = design.matrix
    if INTERCEPT not in design.names:
        return 1 / np.sqrt(np.mean(x**2, axis=0))
    slopes = np.array(design.names) != INTERCEPT
    units = np.ones(len(slopes))
    units[slopes] = 1 / x[:, slopes].std(axis=0)
    # The intercept is the value at zero, where the slopes have had room to spread it.
    units[~slopes] = np.linalg.norm(x.mean(axis=0) * units)
    return units


def _check_slopes(design: Design, each: Structure, data: pd.DataFrame) -> None:
    on = [axis.column for axis in each.axes]
    # Neighbours in space or time can tell a slope that no level can tell alone.
    alone = all(isinstance(axis, Exchangeable) for axis in each.axes)
    level = domains(data, on)[1] if alone else np.zeros(len(data), dtype=int)
    first = np.unique(level, return_index=True)[1][level]
    for name, x in zip(design.names, design.matrix.T, strict=True):
        if name == INTERCEPT:
            continue
        if np.abs(x - x[first]).max() <= 1e-12 * np.abs(x).max():
            raise DataError(
                f"{name!r} is constant within every level of {listing(on)}, so its slope cannot be "
                "told from that level's intercept. Keep it in the model's formula alone, or let it "
                "vary over larger areas with on=, or over a map with BYM2."
            )
        if abs(x.mean()) > _FAR_FROM_ZERO * x.std():
            warn(
                f"{name!r} lies around {x.mean():.4g}, far from zero for its spread. Its varying "
                f"slopes turn about zero, so they act mostly as intercepts. Write center({name}) "
                "in Varying, so that they turn about its mean."
            )


def _by_component(each: Structure, between: Structure) -> Structure:
    """For an effect with a scale for each component, as BYM: a covariance matrix for each."""
    tags = [p.name.removeprefix("sigma") for p in each.parameters if p.is_scale]
    parts = each.components({p.name: 1.0 for p in each.parameters})
    if len(tags) != len(parts) or len(tags) != len(each.parameters):
        raise SpecificationError("The effect in Varying needs a single sigma, as BYM2 has.")

    def tagged(name: str, tag: str) -> str:
        return name.replace("[", f"{tag}[", 1)

    def own(v: Values, tag: str) -> Values:
        return {p.name: v[tagged(p.name, tag)] for p in between.parameters}

    def components(v: Values) -> list[Component]:
        pairs = zip(parts, tags, strict=True)
        return [part.kronecker(*between.components(own(v, tag))) for part, tag in pairs]

    def derived(v: Values) -> Values:
        return {tagged(k, t): x for t in tags for k, x in between.derived(own(v, t)).items()}

    parameters = [replace(p, name=tagged(p.name, t)) for t in tags for p in between.parameters]
    equation = f"{each.equation}, where each scale stands for SDs and LKJ(1) correlations"
    return Structure(each.axes + between.axes, parameters, components, equation, derived)
