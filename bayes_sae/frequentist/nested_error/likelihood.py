"""REML and ML. After one pass over the units, each step costs only clusters × coefficients²."""

from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution

# The search runs over log(1 + ratio × typical group size), which is near quadratic and keeps zero.
_GRID = (0.3, 1.5, 4.0, 8.0)
_LIMIT = 30.0


class Point(NamedTuple):
    """The profile deviance at given variance ratios, and the generalised least squares there."""

    deviance: float
    gradient: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    residual_variance: float
    leverage: np.ndarray


class Profile:
    """The likelihood of one response, with β and σₑ² profiled out."""

    def __init__(self, sample: Sample, y: np.ndarray, restricted: bool) -> None:
        self.sample, self.restricted = sample, restricted
        self.start, self.within, self.means = sample.statistics(y)
        self.df = sample.n - restricted * sample.p
        self.constant = self.df * (1 + np.log(2 * np.pi)) + 2 * np.log(sample.scale).sum()
        if restricted:
            self.constant -= 2 * np.linalg.slogdet(sample.to_coefficients)[1]

    def at(self, outer: float, inner: float = 0.0) -> Point:
        """Evaluate at the ratios of the effects' variances to σₑ²."""
        sample, areas = self.sample, self.sample.areas
        size = sample.clusters.totals
        d = size / (1 + inner * size)
        t = areas.sum(d)
        f = t / (1 + outer * t)
        centres = areas.sum(d[:, None] * self.means) / t[:, None]
        gram = self.within + (centres.T * f) @ centres
        # Each score is Z'V⁻¹[X, y] for one effect's indicator matrix Z; each trace, tr(Z'V⁻¹Z).
        scores, traces = [f[:, None] * centres], [f.sum()]
        if sample.two_fold:
            above = centres[areas.codes]
            apart = self.means - above
            gram += (apart.T * d) @ apart
            scores.append(d[:, None] * (apart + (f / t)[areas.codes, None] * above))
            traces.append(d.sum() - outer * (f / t) @ areas.sum(d**2))
        inverse = np.linalg.inv(gram[:-1, :-1])
        step = inverse @ gram[:-1, -1]
        variance = (gram[-1, -1] - step @ gram[:-1, -1]) / self.df
        deviance = self.constant + self.df * np.log(variance)
        deviance += np.log1p(inner * size).sum() + np.log1p(outer * t).sum()
        leverage = np.array([np.vdot(s[:, :-1] @ inverse, s[:, :-1]) for s in scores])
        squares = np.array([np.sum((s[:, -1] - s[:, :-1] @ step) ** 2) for s in scores])
        gradient = np.array(traces) - squares / variance
        if self.restricted:
            deviance += np.linalg.slogdet(gram[:-1, :-1])[1]
            gradient -= leverage
        back = sample.to_coefficients
        covariance = back @ inverse @ back.T
        return Point(deviance, gradient, back @ (self.start + step), covariance, variance, leverage)


def maximum_likelihood(sample: Sample, y: np.ndarray, *, restricted: bool = True) -> UnitSolution:
    """Maximise the (restricted) likelihood over variances that may be zero."""
    from scipy.optimize import minimize

    profile = Profile(sample, y, restricted)
    groups = np.array([len(sample.areas), len(sample.clusters)][: 1 + sample.two_fold])
    typical = sample.clusters.totals.sum() / groups

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        point = profile.at(*np.expm1(position) / typical)
        return point.deviance / groups[0], point.gradient * np.exp(position) / typical / groups[0]

    start = min(map(np.array, product(_GRID, repeat=len(groups))), key=lambda x: objective(x)[0])
    found = minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, _LIMIT)] * len(groups),
        options={"ftol": 0, "gtol": 1e-8, "maxls": 8},
    )
    slope = np.where(found.x > 0, found.jac, np.minimum(found.jac, 0))
    ratios = np.zeros(2)
    ratios[: len(groups)] = np.expm1(found.x) / typical
    point = profile.at(*ratios)
    variances = np.append(ratios, 1) * point.residual_variance
    covariance = inverse_information(sample, variances)
    # ML ignores the p degrees of freedom spent on β, which biases the variances (Datta and Lahiri).
    spent = np.zeros(3)
    if not restricted:
        spent[: len(groups)] = point.leverage
        spent[2] = sample.p - ratios @ spent[:2]
    return UnitSolution(
        coefficients=point.coefficients,
        covariance=point.covariance * point.residual_variance,
        variances=variances,
        variances_covariance=covariance,
        variances_bias=-covariance @ spent / (2 * point.residual_variance),
        log_likelihood=-point.deviance / 2,
        converged=bool(np.abs(slope).max() < 1e-4 and found.x.max() < _LIMIT),
        iterations=int(found.nit),
    )


def inverse_information(sample: Sample, variances: np.ndarray) -> np.ndarray:
    """The inverse of ½ tr(V⁻¹ Vⱼ V⁻¹ Vₖ), worked out on cluster means."""
    outer, inner, residual = variances
    areas, size = sample.areas, sample.clusters.totals
    d = 1 / (inner + residual / size)
    t = areas.sum(d)
    keep = 1 / (1 + outer * t)
    h = outer * keep
    diagonals = np.column_stack([np.ones(len(size)), 1 / size])
    sums = areas.sum(d[:, None] ** 2 * diagonals)
    traces = np.empty((3, 3))
    traces[0, 0] = np.sum((t * keep) ** 2)
    traces[0, 1:] = traces[1:, 0] = keep**2 @ sums
    traces[1:, 1:] = (diagonals.T * (d**2 - 2 * h[areas.codes] * d**3)) @ diagonals
    traces[1:, 1:] += (sums.T * h**2) @ sums
    traces[2, 2] += (sample.n - len(size)) / residual**2
    free = np.ix_(sample.free, sample.free)
    covariance = np.zeros((3, 3))
    covariance[free] = 2 * np.linalg.inv(traces[free])
    return covariance
