"""Independent area effects and sampling errors, in time and memory linear in the areas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from bayes_sae.errors import choose
from bayes_sae.frequentist.fay_herriot.solution import (
    AreaSolution,
    orthonormal_basis,
    require_freedom,
)


class _WeightedRegression:
    """Weighted least squares at one value of the area variance."""

    def __init__(self, y: np.ndarray, x: np.ndarray, sampling: np.ndarray, variance: float) -> None:
        self.x, self.variance = x, variance
        self.weights = 1 / (sampling + variance)
        self.weighted = x * self.weights[:, None]
        self.covariance = np.linalg.inv(x.T @ self.weighted)
        self.coefficients = self.covariance @ (self.weighted.T @ y)
        self.residuals = y - x @ self.coefficients
        self.misfit = float(self.weights @ self.residuals**2)
        self.information = float(self.weights @ self.weights) / 2

    def leverage(self) -> float:
        """tr[(X'V⁻¹X)⁻¹ X'V⁻²X], the part of the score that the coefficients use up."""
        return float(np.sum(self.covariance * (self.weighted.T @ self.weighted)))

    def likelihood(self) -> float:
        return float(np.log(self.weights / (2 * np.pi)).sum() - self.misfit) / 2

    def score(self) -> float:
        return float(np.sum((self.weights * self.residuals) ** 2 - self.weights)) / 2

    def restricted(self) -> float:
        return self.likelihood() + float(np.linalg.slogdet(self.covariance)[1]) / 2

    def restricted_score(self) -> float:
        return self.score() + self.leverage() / 2


@dataclass(frozen=True)
class _Method:
    """An estimating equation, what ranks its roots, and the variance and bias of its root."""

    equation: Callable[[_WeightedRegression], float]
    objective: Callable[[_WeightedRegression], float]
    variance: Callable[[_WeightedRegression], float] = lambda r: 1 / r.information
    bias: Callable[[_WeightedRegression], float] = lambda r: 0.0
    spare_rows: int = 1


def _moments_bias(r: _WeightedRegression) -> float:
    total = float(r.weights.sum())
    return 2 * (2 * len(r.weights) * r.information - total**2) / total**3


METHODS = {
    "reml": _Method(_WeightedRegression.restricted_score, _WeightedRegression.restricted),
    "ml": _Method(
        _WeightedRegression.score,
        _WeightedRegression.likelihood,
        bias=lambda r: -r.leverage() / (2 * r.information),
    ),
    "moments": _Method(
        lambda r: r.misfit - (r.x.shape[0] - r.x.shape[1]),
        lambda r: 0.0,
        variance=lambda r: 2 * len(r.weights) / float(r.weights.sum()) ** 2,
        bias=_moments_bias,
    ),
    # Its upward bias stays in the MSE: near zero, subtracting it would undo the adjustment.
    "adjusted_reml": _Method(
        lambda r: 1 + r.variance * r.restricted_score(),
        lambda r: r.restricted() + float(np.log(r.variance)),
        spare_rows=3,
    ),
}


def _solve(
    y: np.ndarray, x: np.ndarray, sampling: np.ndarray, rule: _Method
) -> _WeightedRegression:
    """The best of all local solutions, as unequal sampling variances can give several."""

    def equation(variance: float) -> float:
        return rule.equation(_WeightedRegression(y, x, sampling, variance))

    top = float(np.sum((y - x @ (x.T @ y)) ** 2) + sampling.max())
    while equation(top) > 0:
        top *= 4
    bottom = float(sampling.min()) / 10
    grid = np.append(0, np.geomspace(bottom, top, 2 + int(np.log2(top / bottom))))
    rising = np.array([equation(variance) > 0 for variance in grid])
    roots = [] if rising[0] else [0.0]
    for k in np.flatnonzero(rising[:-1] & ~rising[1:]):
        roots.append(brentq(equation, grid[k], grid[k + 1], xtol=1e-13 * grid[k + 1]))
    return max((_WeightedRegression(y, x, sampling, root) for root in roots), key=rule.objective)


def fit_independent(
    response: np.ndarray,
    matrix: np.ndarray,
    sampling_variance: np.ndarray,
    *,
    method: str = "reml",
    name: str = "iid_sigma",
) -> AreaSolution:
    """The EBLUP γy + (1 − γ)x'β, with MSE g₁ + g₂ + 2g₃ − (1 − γ)²·bias(σ̂²).

    The MSE is that of Prasad and Rao (1990), as extended to REML and ML by Datta and Lahiri (2000)
    and to the moment estimator by Datta, Rao and Smith (2005).
    """
    rule = choose(METHODS, method, "method")
    sampled = ~np.isnan(response)
    require_freedom(int(sampled.sum()), matrix.shape[1], rule.spare_rows)
    x, back = orthonormal_basis(matrix, sampled)
    fit = _solve(response[sampled], x[sampled], sampling_variance[sampled], rule)

    weights, residuals = np.zeros((2, len(response)))
    weights[sampled], residuals[sampled] = fit.weights, fit.residuals
    shrinkage = np.where(sampled, sampling_variance * weights, 1.0)
    gamma = fit.variance * weights
    g1 = fit.variance * shrinkage
    g2 = shrinkage**2 * np.sum((x @ fit.covariance) * x, axis=1)
    g3 = shrinkage**2 * weights * rule.variance(fit)
    corrected = g1 + g3 - shrinkage**2 * rule.bias(fit)
    sigma = float(np.sqrt(fit.variance))
    return AreaSolution(
        coefficients=back @ fit.coefficients,
        coefficient_covariance=back @ fit.covariance @ back.T,
        hyperparameters={name: sigma},
        hyperparameter_se={name: rule.variance(fit) ** 0.5 / (2 * sigma) if sigma else np.nan},
        mean=x @ fit.coefficients + gamma * residuals,
        conditional_variance=g1,
        mse=np.maximum(corrected, 0) + g2 + g3,
        gamma=gamma,
        effect_variance=np.full(len(response), fit.variance),
        log_likelihood=fit.likelihood(),
        zero_scales=() if sigma else (name,),
        capped=int(np.sum(corrected < 0)),
    )


def adjusted_r_squared(y: np.ndarray, x: np.ndarray, sampling: np.ndarray) -> dict[str, np.ndarray]:
    """That of least squares, and that of Lahiri and Suntornchost (2015).

    Theirs takes the sampling variance out of both mean squares, by h(s, d) = 2s/(1 + exp(2d/s)),
    which is close to s − d but never negative.
    """
    q, freedom = np.linalg.qr(x)[0], len(y) - x.shape[1]
    require_freedom(len(y), x.shape[1], 1)
    squares = np.array([np.sum((y - q @ (q.T @ y)) ** 2) / freedom, y.var(ddof=1)])
    noise = np.array([sampling @ (1 - np.sum(q**2, axis=1)) / freedom, sampling.mean()])
    logs = np.log(squares) - np.logaddexp(0, 2 * noise / squares)
    return {
        "adjusted": 1 - squares[:1] / squares[1],
        "lahiri_suntornchost": -np.expm1(logs[:1] - logs[1]),
    }
