"""Raw and empirical-Bayes rates: baselines that use neither covariates nor effects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import refuse_rows
from bayes_sae.effects import IID
from bayes_sae.errors import SAEWarning, SpecificationError, choose, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.measure import Measure, Scale
from bayes_sae.frequentist.rates import Rates, empirical_bayes_rates, raw_rates
from bayes_sae.models.base import Fit
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.glmm.domains import Domains, Names, labelled

if TYPE_CHECKING:
    from bayes_sae.models.glmm.model import GLMM

_ESTIMATORS = {"raw": raw_rates, "empirical_bayes": empirical_bayes_rates}


def _limits(rates: Callable[..., Rates], factor: np.ndarray, level: float) -> np.ndarray:
    found = rates(level=level)
    return np.array([found.lower, found.upper]) * factor


def _totals(model: "GLMM", domains: Domains) -> tuple[np.ndarray, np.ndarray]:
    """Each domain's observed count, unknown if any part of it is censored, and its size."""
    likelihood, size = model.likelihood, len(domains.keys)
    lowest, highest = likelihood.limits
    index, counts = domains.index[likelihood.rows], np.where(lowest == highest, lowest, np.nan)
    return np.bincount(index, counts, size), np.bincount(index, likelihood.sizes, size)


def _per_event(model: "GLMM", domains: Domains) -> np.ndarray:
    """What one event adds to each rate: 0 if nobody is there, and 1 if that is unknown."""
    at_risk = _totals(model, domains)[1]
    peopled = np.bincount(domains.index, model.sizes) != 0
    return peopled / np.where(at_risk > 0, at_risk, 1.0)


def _estimator(model: "GLMM", method: str, domains: Domains) -> Callable[..., Rates]:
    family = "binomial" if model.response_family.bounded else "poisson"
    return partial(_ESTIMATORS[method], *_totals(model, domains), family=family)


def _refuse_offsets(model: "GLMM", method: str) -> None:
    if names := model.design.offset_names:
        raise SpecificationError(
            f"method={method!r} takes each count over its exposure, and would ignore "
            f"{listing(names)}. Make a column of the whole exposure, on the scale of the counts "
            "and not of their logarithm, and name it in exposure=."
        )


def fit_raw(model: "GLMM", seed: int) -> "RatesFit":
    """Each domain's own rate."""
    _refuse_offsets(model, "raw")
    return RatesFit(model=model, method="raw", seed=seed, diagnostics=Diagnostics(True))


def fit_empirical_bayes(model: "GLMM", seed: int) -> "RatesFit":
    """Rates shrunk towards one overall rate (Clayton and Kaldor 1987)."""
    _refuse_offsets(model, "empirical_bayes")
    refuse_rows(
        model.observations(),
        np.not_equal(*model.likelihood.limits),
        "method='empirical_bayes' needs exact counts, and they are censored",
        area=model.area,
        advice="Leaving those out would raise every rate. Use method='ml' or 'nuts'.",
    )
    unused = [*model.design.columns, *(e for e in model.effects if e != IID())]
    if unused:
        warn(
            "method='empirical_bayes' shrinks every rate towards one overall rate, and makes no "
            f"use of {listing(unused)}.",
            SAEWarning,
        )
    found = _estimator(model, "empirical_bayes", Domains.of(model, None, None))()
    figures = {"boundary": found.boundary, "log_likelihood": found.log_likelihood}
    diagnostics = Diagnostics(True, (_FLAT,) * found.boundary, figures)
    return RatesFit(
        model=model, method="empirical_bayes", seed=seed, diagnostics=diagnostics, prior=found.prior
    )


_FLAT = (
    "The counts vary no more than chance would make them, so every domain gets the overall rate, "
    "with a standard error that may be too small; method='nuts' allows for real differences."
)


@dataclass(repr=False, eq=False, kw_only=True)
class RatesFit(Fit["GLMM"]):
    """Raw or empirical-Bayes rates. Counts are binomial if they have trials, and else Poisson."""

    prior: dict[str, float] = field(default_factory=dict)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The empirical-Bayes prior: its mean rate, and the exposure or trials that it is worth."""
        names = pd.Index([f"prior_{name}" for name in self.prior], name="parameter")
        table = pd.DataFrame({"estimate": list(self.prior.values())}, names, dtype=float)
        return table.assign(se=np.nan, lower=np.nan, upper=np.nan)

    def estimates(self, *, indicators: Names = None, by: Any = None) -> Estimates:
        """Rates with exact or posterior limits; counts and means are those rates times a size.

        Empirical Bayes fits its prior to the domains asked for, and adds ``gamma``, the weight of
        a domain's own rate. A raw rate is missing where the counts are missing or censored.
        """
        domains = Domains.of(self.model, by, indicators)
        rates = _estimator(self.model, self.method, domains)
        found, sizes, measures = rates(), np.bincount(domains.index, domains.sizes), {}
        if found.boundary and not self.diagnostics.boundary:
            warn(_FLAT, SAEWarning)
        share = "rate" if self.model.size_column else "mean"
        for name, per_count in domains.factors.items():
            factor = sizes * per_count
            scale = Scale(
                0.0, 1.0 if self.model.response_family.bounded and name == share else np.inf
            )
            measures[name] = Measure(
                found.estimate * factor,
                found.se * factor,
                found.se == 0,
                scale,
                own_limits=partial(_limits, rates, factor),
                per_event=_per_event(self.model, domains) * factor
                if self.method == "raw"
                else None,
            )
        extra = None if found.gamma is None else {"gamma": found.gamma}
        return labelled(
            self.model, Estimates(domains.keys, measures, domains.n, self.method, extra)
        )

    def criteria(self) -> pd.Series:
        """AIC and BIC of the domains' totals, from the empirical-Bayes marginal likelihood."""
        if not self.prior:
            raise SpecificationError("Raw rates fit no model, so they have no criteria.")
        value, domains = self.diagnostics.log_likelihood, Domains.of(self.model, None, None)
        aic, bic = 2 * np.array([2, np.log(np.count_nonzero(domains.n))]) - 2 * value
        return pd.Series({"log_likelihood": value, "aic": aic, "bic": bic})

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Each domain's count against its fitted rate, or with ``level="area"`` the overall one."""
        domains = Domains.of(self.model, None, None)
        counts, sizes = _totals(self.model, domains)
        seen = (sizes > 0) & ~np.isnan(counts)
        overall = self.prior.get("mean", counts[seen].sum() / sizes[seen].sum())
        own = _estimator(self.model, self.method, domains)().estimate[seen]
        rate = choose({"observation": own, "area": overall}, level, "level of residuals")
        fitted = rate * sizes[seen]
        residual = counts[seen] - fitted
        spread = np.sqrt(fitted * (1 - rate * self.model.response_family.bounded))
        standardised = residual / np.where(spread > 0, spread, np.nan)
        table = domains.keys[seen].reset_index(drop=True)
        return table.assign(fitted=fitted, residual=residual, standardised=standardised)
