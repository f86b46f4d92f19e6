"""Whether the model reproduces the survey that it was fitted to, in the indicators themselves.

A model with the wrong shape of incomes converges like any other. But it then predicts too many or
too few poor among the survey's own units, and a census inherits that bias.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.census.lines import Lines
from bayes_sae.census.predictor import Mixture, Normal, StudentT
from bayes_sae.census.transforms import Transform
from bayes_sae.data.columns import domains, numbers
from bayes_sae.errors import DataError
from bayes_sae.estimates.indicators import Indicator, Mean, Poverty, Quantile
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.models.weighting import effective_weights

if TYPE_CHECKING:
    from bayes_sae.estimates import Estimates
    from bayes_sae.models.nested_error.model import NestedError

ALL, DEFAULT_LINE = "all", "60% of median"
_GROUPS, _LEAST_IN_GROUP = 5, 50
# Each of a fit's several tests has this level, so that a true model is seldom accused.
LEVEL = 0.001
# A bias of half an SE takes an interval's coverage from 95% to 92%.
_MATTERS = 0.5
# Of the observed value.
_NEGLIGIBLE = 0.005
# Integrals run over this many SDs, in this many points.
_REACH, _POINTS = 6.0, 48
_WEIGHT_NAMES = re.compile(
    r"(?i)w|wt|wgt|pw|.*weights?|.*_(w|wt|wgt)|(hh|per|p|fin|samp|pop)wg?t|fexp|pesos?|ponder\w*"
)


@dataclass(frozen=True, eq=False)
class SurveyUnits:
    """T(y) of each sampled unit is ``mean`` + ``sd`` · ``noise``.

    ``fixed`` is the part of the mean that owes nothing to the unit's own response.
    """

    fixed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    transform: Transform
    noise: Normal | StudentT | Mixture = field(default_factory=Normal)

    def scores(self, y: np.ndarray) -> np.ndarray:
        """Standardised residuals, as normal scores."""
        score = (self.transform.forward(y) - self.mean) / self.sd
        if isinstance(self.noise, Normal):
            return score
        return special.ndtri(self.noise.cdf(score).clip(1e-12, 1 - 1e-12))

    def expected(self, indicator: Indicator, line: Any) -> np.ndarray:
        """Each unit's expected contribution, by Gauss–Legendre quadrature below any line."""
        top = np.full(len(self.mean), _REACH)
        if isinstance(indicator, Poverty):
            top = np.clip(self.scores(line + 0 * top), -_REACH, _REACH)
            if indicator.power == 0:
                return special.ndtr(top)
        total = np.zeros(len(top))
        for point, weight in zip(*np.polynomial.legendre.leggauss(_POINTS), strict=True):
            z = (top + _REACH) / 2 * point + (top - _REACH) / 2
            y = self.transform.inverse(self.mean + self.sd * self.noise.at_score(z))
            total += weight * np.exp(-z * z / 2) * indicator.unit_values(y, line)
        return total * (top + _REACH) / np.sqrt(8 * np.pi)


def survey_lines(model: NestedError, lines: Lines) -> list[Any]:
    """Each line for the survey's units; None for a column that it lacks."""
    table, found = model.whole_data[model.observed], list[Any]()
    median = Quantile("median", 0.5).of(model.y, model.unit_weights)
    for line in lines.lines:
        level = line.level * median if line.relative else line.level
        if line.column is not None:
            try:
                level = numbers(table, line.column, positive=True)
            except DataError:
                level = None
        found.append(level if level is None or np.all(level > 0) else None)
    return found


def misfit_table(
    model: NestedError, units: SurveyUnits, indicators: Sequence[Indicator], lines: Lines
) -> pd.DataFrame:
    """Observed and predicted indicators of the survey, overall and by groups of x·β."""
    y, learner = model.y, model.transform_choice.learner
    w = np.ones(len(y)) if model.unit_weights is None else model.unit_weights
    scores, group = units.scores(y), _groups(units.fixed)
    if learner:
        learned = learner.calibrated([(units.mean[None], units.sd[None])], cdf=units.noise.cdf)
        units = replace(units, transform=learned.at(0))
    levels, rows = survey_lines(model, lines), []
    # The fit has matched the scores' mean and variance, which takes their noise out of the overall
    # figure; all but what remains because it weighs the areas otherwise.
    fitted = np.column_stack([np.ones(len(y)), scores, scores**2])
    own = effective_weights(w, domains(model.survey, model.area)[1])
    remainders = w @ fitted[:, 1:] / w.sum() - [0, np.average(scores**2, weights=own)]
    for indicator in indicators:
        line = levels[indicator.line] if indicator.needs_line else np.nan
        if not isinstance(indicator, Mean | Poverty) or indicator.is_total or line is None:
            continue
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            observed, predicted = indicator.unit_values(y, line), units.expected(indicator, line)
        unbounded = isinstance(units.noise, StudentT) and isinstance(indicator, Mean)
        if unbounded or not np.isfinite(predicted).all():
            continue
        errors = predicted - observed
        # Rare events have few observed errors to show their variance, but it is about their mean.
        least = predicted * (1 - predicted) if isinstance(indicator, Poverty) else 0 * y
        least = least / (1 + 2 * getattr(indicator, "power", 0)) ** 2 / 4
        for label, inside in _members(group):
            share = w[inside] / w[inside].sum()
            left = errors[inside] - share @ errors[inside]
            unfitted = 0.0
            if label == ALL and len(y) > _LEAST_IN_GROUP:
                slopes = np.linalg.lstsq(fitted * share[:, None], left * share)[0]
                left, unfitted = left - fitted @ slopes, np.sum((slopes[1:] * remainders) ** 2)
            se = np.sqrt(max(share**2 @ left**2, share**2 @ least[inside]) + unfitted)
            pair = share @ observed[inside], share @ predicted[inside]
            rows.append((indicator.name, label, int(inside.sum()), *pair, pair[1] - pair[0], se))
    names = ["indicator", "group", "n", "observed", "predicted", "difference", "se"]
    table = pd.DataFrame(rows, columns=names)
    z = (table["difference"] / table["se"].where(table["se"] > 0)).astype(float).fillna(0.0)
    return table.assign(p_value=2 * special.ndtr(-z.abs()))


def _groups(fixed: np.ndarray) -> np.ndarray:
    count = min(_GROUPS, max(len(fixed) // _LEAST_IN_GROUP, 1))
    rounded = np.round((fixed - fixed.mean()) / (fixed.std() or 1.0), 9)
    edges = np.quantile(rounded, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, rounded), return_inverse=True)[1]


def _members(group: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield ALL, group >= 0
    for k in range(group.max() + 1 if group.max() else 0):
        yield str(k + 1), group == k


def complaints(
    model: NestedError, units: SurveyUnits, table: pd.DataFrame, results: Sequence[Estimates]
) -> list[str]:
    """A warning, if a difference is beyond chance and large beside the estimates' own errors."""
    areas = Grouping(domains(model.survey, model.area)[1], model.unit_weights)
    group, found = _groups(units.fixed), []
    for name, own in table.groupby("indicator", sort=False):
        overall, parts = own.iloc[0], own.iloc[1:]
        ses = [
            pd.Series(each.measures[str(name)].se).dropna()
            for each in results
            if name in each.measures
        ]
        se = min((each.median() for each in ses if len(each)), default=0.0)
        least = max(_MATTERS * se, _NEGLIGIBLE * abs(overall["observed"]))
        if overall["p_value"] < LEVEL and abs(overall["difference"]) > least:
            found.append(
                f"{name!r} is {overall['observed']:.4g} but is predicted as "
                f"{overall['predicted']:.4g}, a bias of {overall['difference']:+.3g}"
                + (f" or {abs(overall['difference']) / se:.1f} standard errors" if se else "")
            )
        elif len(parts) and parts["p_value"].min() < LEVEL / len(parts):
            # Errors of opposite signs cancel, unless areas differ in their mix of the groups.
            apart = (parts["difference"] - overall["difference"]).to_numpy()[group]
            between = areas.mean(apart).var() - apart.var() * np.mean(1 / np.bincount(areas.codes))
            widest = max((each.median() for each in ses if len(each)), default=0.0)
            if between > max(_MATTERS * widest, least) ** 2:
                worst = parts.loc[parts["p_value"].idxmin()]
                found.append(
                    f"{name!r} is {worst['observed']:.4g} but is predicted as "
                    f"{worst['predicted']:.4g} in group {worst['group']} of {len(parts)} by fitted "
                    f"value, a bias of about ±{np.sqrt(between):.2g} for an area"
                )
    advice = "Use NestedError.adaptive, which learns the shape of the incomes from the survey."
    if model.index and model.transform == "learned":
        advice = "Give the formula curves or interactions, or add a Smooth."
    message = (
        f"The model misfits its own survey, where {'; '.join(found)}. The estimates will carry "
        f"that bias, and their intervals do not allow for it. {advice} "
        "fit.misfit() has the figures."
    )
    return [message] if found else []


def weights_test(model: NestedError, units: SurveyUnits, column: str) -> pd.Series:
    """Whether the weights tell anything of the residuals (Pfeffermann and Sverchkov 1999).

    A score test of the weights, relative to their area's mean, against each unit's residual and
    its square. Its variance is the sandwich.
    """
    w = numbers(model.whole_data[model.observed], column, area=model.area, positive=True)
    areas = Grouping(domains(model.survey, model.area)[1])
    x = model.matrix / np.linalg.norm(model.matrix, axis=0)
    x = x - areas.mean(x)[areas.codes]
    relative = w / areas.mean(w)[areas.codes] - 1
    relative -= x @ np.linalg.lstsq(x, relative, rcond=1e-9)[0]
    statistic = 0.0
    if np.abs(relative).max() > 1e-8:
        scores = units.scores(model.y).clip(-4, 4)
        moments = np.column_stack([scores, scores**2])
        terms = relative[:, None] * (moments - areas.mean(moments)[areas.codes])
        statistic = terms.sum(axis=0) @ np.linalg.pinv(terms.T @ terms) @ terms.sum(axis=0)
    return pd.Series({"statistic": statistic, "df": 2, "p_value": special.chdtrc(2, statistic)})


def likely_weights(model: NestedError) -> list[str]:
    """The model's weights, or else the survey's spare columns that are named like weights."""
    if model.weights:
        return [model.weights]
    table = model.whole_data[model.observed]
    spare = (c for c in table if c not in model.data and _WEIGHT_NAMES.fullmatch(str(c)))
    numeric = (c for c in spare if table[c].dtype.kind in "iuf" and table[c].notna().all())
    return [c for c in numeric if table[c].between(0, np.inf, "neither").all()]
