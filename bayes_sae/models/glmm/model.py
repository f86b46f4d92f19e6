"""The model of counts by area."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers
from bayes_sae.data.design import formula_columns
from bayes_sae.data.ids import id_keys, loosely, match_ids, sorted_ids
from bayes_sae.effects import IID, Effect, as_effects, bind_effects, graph_areas, with_trends
from bayes_sae.errors import SpecificationError, choose, plural, warn
from bayes_sae.families import FAMILIES
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import Predictor
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianModel
from bayes_sae.models.glmm.censoring import checked_limits
from bayes_sae.models.glmm.fit import GLMMFit
from bayes_sae.models.glmm.laplace import fit_laplace
from bayes_sae.models.glmm.observations import read_counts, size_column, split_exposure
from bayes_sae.models.glmm.quadrature import fit_ml
from bayes_sae.models.glmm.rates import fit_empirical_bayes, fit_raw
from bayes_sae.models.rows import absent_areas, sorted_rows, warn_of_absent, written_out
from bayes_sae.models.weighting import likelihood_powers
from bayes_sae.priors import Prior, shrunk_by


class GLMM(BayesianModel):
    """Counts whose rates borrow strength across areas.

    y ~ Poisson(exposure · exp(η)), with η = x'β + effects (Besag, York and Mollié 1991), or the
    same η in another family. Besides ``"nuts"``, ``fit`` takes ``"laplace"`` (a fast approximation
    to the same posterior, with the options ``draws`` and ``progress``), ``"ml"``, and the
    baselines ``"raw"`` and ``"empirical_bayes"``.

    Parameters
    ----------
    formula : str
        Such as ``"deaths ~ deprivation"``. A row with a missing count is predicted.
        ``offset(x)`` adds x to η, and ``offset(log(E))`` is the same as ``exposure="E"``.
    data : DataFrame
        One row or many for each area.
    area : str
        The column of area ids.
    family : str
        With a log link: ``"poisson"``, ``"negative_binomial"``, ``"zero_inflated_poisson"``,
        ``"hurdle_poisson"`` or ``"discrete_weibull"``. With a logit link: ``"binomial"``,
        ``"beta_binomial"`` or ``"bernoulli"``.
    exposure : str, optional
        A column of populations at risk, or of `expected_counts`, which make rates relative risks.
    trials : str, optional
        The column that binomial or beta-binomial counts are out of.
    censored : pair, optional
        The least and the most that a hidden count can be, as numbers or columns: ``(1, 4)``. It
        applies to cells typed like ``"<5"``, or if there are none, to blank counts; with columns,
        to the rows where those are filled in. Without it, ``"<5"`` means 0 to 4.
    effects : Effect or list of Effect
        If nothing but the id is needed to predict them, areas of an effect's graph that the data
        lack are estimated too.
    priors : dict of Prior, optional
        By parameter name; ``"beta"`` covers all coefficients. Print the model to see them.
    weights : str, optional
        A column of survey weights, for rows that are sampled units. Each row's likelihood is
        raised to its weight, scaled to the effective size of the rows that share its effects
        (Pfeffermann and others 1998), and ``estimates()`` weights the rows too. Strata play no
        part, and clusters only if they have an effect.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> counties = sae.datasets.load("nc_sids")
    >>> graph = sae.neighbours.contiguity(counties, area="FIPS")
    >>> spatial = sae.BYM2(graph)
    >>> model = sae.GLMM("SID79 ~ 1", counties, area="FIPS", exposure="BIR79", effects=spatial)
    >>> len(model.fit(seed=1).estimates().to_frame())
    100
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        family: str = "poisson",
        exposure: str | None = None,
        trials: str | None = None,
        censored: tuple[int | str, int | str] | None = None,
        effects: Effect | Sequence[Effect] | None = IID(),
        priors: Mapping[str, Prior] | None = None,
        weights: str | None = None,
    ) -> None:
        if not isinstance(weights, str | None):
            raise SpecificationError(
                f"weights must be the name of a column, not a {type(weights).__name__}."
            )
        self.area, self.family, self.weights = area, family, weights
        self.exposure, self.trials, self.censored = exposure, trials, checked_limits(censored)
        self.effects, self.priors = as_effects(effects), priors and dict(priors)
        self.response_family = choose(FAMILIES, family, "family")
        size = size_column(self.response_family, exposure=exposure, trials=trials)
        limits = [name for name in self.censored or () if isinstance(name, str)]
        self.formula = formula = written_out(
            formula, data, area, self.effects, size, weights, *limits
        )
        if size is None and self.response_family.proportional and not self.response_family.bounded:
            formula, size = split_exposure(formula)
        self.size_column = size
        effect_columns = [column for effect in self.effects for column in effect.columns(area)]
        named = [name for name in (size, weights, *limits) if name is not None]
        used = [*formula_columns(formula, data), *named, *effect_columns]
        self.data, self.whole_data = sorted_rows(data, [area], used)
        counts = read_counts(
            formula,
            self.data,
            area,
            self.response_family,
            size,
            self.censored,
            shrunk_by(self.priors),
        )
        self.design, self.likelihood = counts.design, counts.likelihood
        (self.response,) = self.design.response_names

        needs_size = size is not None and not self.response_family.proportional
        needs_more = self.design.columns or {*effect_columns} - {area} or needs_size
        absent = self._absent_areas(predictable=not needs_more)
        self.rows = pd.concat([self.data, absent], ignore_index=True) if len(absent) else self.data
        self.sizes = np.append(counts.sizes, np.full(len(absent), np.nan if size else 1.0))
        self.unit_weights = np.ones(len(self.rows))
        if weights is not None:
            given = numbers(self.data, weights, area=area, positive=True)
            self.unit_weights = np.append(given, np.full(len(absent), np.nan))
        self.terms = bind_effects(self.effects, self.rows, area)
        self.design = with_trends(self.design, self.terms, self.data)
        intercepts = np.ones((len(absent), len(self.design.names)))
        self.matrix = np.vstack([self.design.matrix, intercepts])
        self.latent  # noqa: B018  (building it checks the effects and the priors)

    @property
    def predictor_rows(self) -> pd.DataFrame:
        return self.rows

    def observations(self) -> pd.DataFrame:
        return self.data.iloc[self.likelihood.rows]

    @property
    def table(self) -> pd.DataFrame:
        """Every column of the user's table, for each of ``rows``."""
        absent = self.rows.iloc[len(self.data) :][[self.area]]
        return (
            pd.concat([self.whole_data, absent], ignore_index=True)
            if len(absent)
            else self.whole_data
        )

    def _absent_areas(self, predictable: bool) -> pd.DataFrame:
        """Rows for the areas that the effects know and the data lack, if ids are enough."""
        known, present = graph_areas(self.effects, self.area), sorted_ids(self.data[self.area])
        absent = absent_areas(self.effects, self.data, self.area)
        matched = (match_ids(present, known, missing_ok=True) >= 0).all()  # Else an error follows.
        spelt = {loosely(key): key for key in id_keys(present)} if len(absent) and matched else {}
        for key in (
            key for key in id_keys(absent) if not key[-1].isdigit() and loosely(key) in spelt
        ):
            warn(
                f"The map has both {key!r}, which the data lack, and {spelt[loosely(key)]!r}. They "
                "are taken as two areas; if they are one, correct the spelling in the map."
            )
        if matched and not predictable:
            warn_of_absent(absent, "count")
        if isinstance(self.data[self.area].iloc[0], str):
            absent = absent.astype(str)
        return pd.DataFrame({self.area: absent if predictable else absent[:0]})

    def _build_latent(self) -> LatentModel:
        likelihood = self.likelihood
        pooled = (np.array([array.sum()]) for array in (likelihood.observed, likelihood.sizes))
        centre, offset = self.response_family.rough(*pooled)[0][0], self.design.fitted_offset
        if offset is not None:
            centre -= offset[likelihood.rows].mean()
        predictor = Predictor.of(
            self.matrix, self.design.names, self.terms, self.rows, centre=centre, offset=offset
        )
        powers = None
        if self.weights is not None:
            groups = [loading.groups[likelihood.rows] for loading in predictor.loadings]
            units = likelihood.sizes if self.response_family.bounded else None
            weights = self.unit_weights[likelihood.rows]
            powers = likelihood_powers(weights, groups, self.weights, units)
        return LatentModel(predictor, likelihood, self.priors, powers)

    def _bayesian_fit(self, **fields: Any) -> GLMMFit:
        return GLMMFit(**fields)

    def arguments(self) -> dict[str, Any]:
        names = ["formula", "area", "family", "exposure", "trials", "censored", "weights"]
        given = {name: getattr(self, name) for name in [*names, "effects", "priors"]}
        return given | {"data": self.whole_data}

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        return {
            **self._samplers(),
            "laplace": partial(fit_laplace, self),
            "ml": partial(fit_ml, self),
            "raw": partial(fit_raw, self),
            "empirical_bayes": partial(fit_empirical_bayes, self),
        }

    def fit(self, method: str = "nuts", *, seed: int | None = None, **options: Any) -> Any:
        if self.weights is not None and method in ("raw", "empirical_bayes"):
            raise SpecificationError(
                f"method={method!r} takes counts as they are, and would ignore the weights "
                f"{self.weights!r}. For each area's own weighted rate, use sae.Survey(...).direct."
            )
        return super().fit(method, seed=seed, **options)

    def equations(self) -> list[str]:
        lines = self.response_family.equations(self.response, self.size_column)
        if hidden := np.count_nonzero(np.not_equal(*self.likelihood.limits)):
            lines.append(f"with {plural(int(hidden), 'count')} known only to lie in a range")
        weighted = [f"Survey weights: {self.weights}"] if self.weights else []
        return lines + self._predictor_equations() + weighted
