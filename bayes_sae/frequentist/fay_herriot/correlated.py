"""Any effects and any sampling covariance, by dense linear algebra."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from bayes_sae.errors import FitError, LimitError, choose
from bayes_sae.frequentist.fay_herriot.covariance import (
    Covariance,
    Surface,
    entangled_scale,
    scale,
    shape,
)
from bayes_sae.frequentist.fay_herriot.solution import (
    AreaSolution,
    orthonormal_basis,
    require_freedom,
)

MOST_ROWS = 2_500
# Whether the likelihood is restricted, and whether it is multiplied by each variance.
METHODS = {"reml": (True, False), "ml": (False, False), "adjusted_reml": (True, True)}


def require_small(rows: int) -> None:
    """Refuse a problem whose dense matrices would take too much time and memory."""
    if rows > MOST_ROWS:
        raise LimitError(
            f"A classical fit with correlated effects or sampling errors uses dense matrices, and "
            f"takes at most {MOST_ROWS:,} rows or levels of an effect; here there are {rows:,}. "
            "Use effects=IID() with independent sampling errors, or fit regions separately."
        )


class _Regression:
    """Generalised least squares at one covariance of the direct estimates."""

    def __init__(self, y: np.ndarray, x: np.ndarray, total: np.ndarray, restricted: bool) -> None:
        try:
            factor = cho_factor(total, lower=True)
        except np.linalg.LinAlgError as error:
            raise FitError(
                "The covariance of the direct estimates became singular. Look for sampling "
                "variances that are nearly zero, or use fewer effects."
            ) from error
        self.precision = cho_solve(factor, np.eye(len(y)))
        weighted = self.precision @ x
        self.covariance = np.linalg.inv(x.T @ weighted)
        self.coefficients = self.covariance @ (weighted.T @ y)
        residuals = y - x @ self.coefficients
        self.solved = self.precision @ residuals
        self.absorbed = weighted @ self.covariance @ weighted.T
        self.projection = self.precision - self.absorbed if restricted else self.precision
        half_log_determinant = np.log(np.diag(factor[0]) * np.sqrt(2 * np.pi)).sum()
        self.likelihood = float(-half_log_determinant - residuals @ self.solved / 2)
        self.objective = self.likelihood + restricted * np.linalg.slogdet(self.covariance)[1] / 2


class _Likelihood:
    """The function to maximise, over the coordinates of the hyperparameters."""

    def __init__(
        self, y: np.ndarray, x: np.ndarray, sampling: np.ndarray, surface: Surface, method: str
    ) -> None:
        self.sampled = ~np.isnan(y)
        self.block = np.ix_(self.sampled, self.sampled)
        self.y, self.x, self.sampling = y[self.sampled], x[self.sampled], sampling[self.block]
        self.surface = surface
        self.restricted, adjusted = choose(METHODS, method, "method for this model")
        self.is_scale = np.array([c.is_scale for c in surface.coordinates])
        self.adjusted = self.is_scale & adjusted
        self.lower, self.upper = np.reshape([c.bounds for c in surface.coordinates], (-1, 2)).T

    def regression(self, point: np.ndarray) -> _Regression:
        total = self.surface(point)[self.block] + self.sampling
        return _Regression(self.y, self.x, total, self.restricted)

    def slopes(self, point: np.ndarray) -> list[np.ndarray]:
        return [self.surface.derivative(point, k)[self.block] for k in range(len(point))]

    def value(self, point: np.ndarray, fit: _Regression | None = None) -> float:
        return float((fit or self.regression(point)).objective + np.log(point[self.adjusted]).sum())

    def value_and_score(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        fit = self.regression(point)
        excess = np.outer(fit.solved, fit.solved) - fit.projection
        score = np.array([np.sum(excess * slope) / 2 for slope in self.slopes(point)])
        score[self.adjusted] += 1 / point[self.adjusted]
        return self.value(point, fit), score

    def information(self, point: np.ndarray) -> np.ndarray:
        projection = self.regression(point).projection
        products = [projection @ slope for slope in self.slopes(point)]
        return np.array([[np.sum(a * b.T) / 2 for a in products] for b in products])

    def inside(self, point: np.ndarray) -> np.ndarray:
        return (point > self.lower + 1e-12) & (point < self.upper - 1e-12)

    def identified(self, information: np.ndarray) -> np.ndarray:
        """A shape says nothing once its effect has vanished, which shows as no information."""
        return self.is_scale | (np.diag(information) > 1e-8)

    def _scan(self, point: np.ndarray) -> np.ndarray:
        """The best of a coarse scan along each axis, shapes first, as there may be local maxima."""
        for k in np.argsort(self.is_scale, kind="stable"):
            axis, starts = np.arange(len(point)) == k, self.surface.coordinates[k].starts
            point = max((np.where(axis, u, point) for u in starts), key=self.value)
        return point

    def maximise(self) -> tuple[np.ndarray, bool]:
        point = self._climb(self._scan(np.array([c.starts[0] for c in self.surface.coordinates])))
        vanished = self.is_scale & ~self.inside(point)
        if vanished.any() and not self.is_scale.all():
            # An effect that is useless with one shape may be of use with another.
            other = self._climb(self._scan(np.where(vanished, 1e-3, point)))
            point = max(point, other, key=self.value)
        for _ in range(4):
            score, information = self.value_and_score(point)[1], self.information(point)
            free = self.inside(point) | ((score > 0) == (point < self.upper - 1e-12))
            # Within a thousandth of a standard error of the maximum.
            if score @ _inverse(information, free & self.identified(information)) @ score < 1e-6:
                return point, True
            point = self._climb(point)
        return point, False

    def _climb(self, point: np.ndarray) -> np.ndarray:
        units = np.where(self.is_scale, np.maximum(point, 1e-4), 1.0)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, score = self.value_and_score(scaled * units)
            return -value / len(self.y), -score * units / len(self.y)

        bounds = list(zip(self.lower / units, self.upper / units, strict=True))
        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 200}
        found = minimize(
            loss, point / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x * units


def _inverse(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert the block of the free parameters; the others count as known."""
    free = free & (np.diag(information) > 0)
    inverse, block = np.zeros_like(information), np.ix_(free, free)
    units = np.sqrt(np.outer(*[np.diag(information)[free]] * 2))
    inverse[block] = np.linalg.pinv(information[block] / units, 1e-9, hermitian=True) / units
    return inverse


def _confounded(likelihood: _Likelihood, point: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """Mark the scales that can change together without changing any residual's distribution."""
    if not is_scale.any():
        return is_scale
    fit = likelihood.regression(point)
    slopes = [slope for slope, s in zip(likelihood.slopes(point), is_scale, strict=True) if s]
    products = [(fit.precision - fit.absorbed) @ s / np.sum(fit.precision * s) for s in slopes]
    values, vectors = np.linalg.eigh([[np.sum(a * b.T) for a in products] for b in products])
    marked = np.zeros(len(point), bool)
    marked[is_scale] = (np.abs(vectors[:, values < 1e-11]) > 1e-3).any(axis=1)
    return marked


def _corrections(
    likelihood: _Likelihood,
    point: np.ndarray,
    fit: _Regression,
    shrink: np.ndarray,
    spread: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """g₃, and the bias of g₁ that comes from curvature (g₄) and from the bias of ML."""
    surface = likelihood.surface
    moved = [shrink @ surface.derivative(point, k) for k in range(len(point))]
    seen = [change[:, likelihood.sampled] for change in moved]
    g3, bias = np.zeros((2, len(shrink)))
    for j, k in combinations_with_replacement(range(len(point)), 2):
        if weight := spread[j, k] * (1 if j == k else 2):
            g3 += weight * np.sum((seen[j] @ fit.precision) * seen[k], axis=1)
            bias += weight / 2 * np.sum((shrink @ surface.derivative(point, j, k)) * shrink, axis=1)
    if not likelihood.restricted:
        drift = -spread @ [np.sum(fit.absorbed * slope) / 2 for slope in likelihood.slopes(point)]
        bias += drift @ np.array([np.sum(change * shrink, axis=1) for change in moved])
    return g3, bias


def fit_correlated(
    response: np.ndarray,
    matrix: np.ndarray,
    sampling_covariance: np.ndarray,
    covariance: Covariance,
    *,
    scales: Mapping[str, float],
    shapes: Mapping[str, tuple[float, float]],
    entangled: Sequence[str] = (),
    method: str = "reml",
    second_order: bool = True,
) -> AreaSolution:
    """The EBLUP Xβ + GV⁻¹(y − Xβ), with MSE g₁ + g₂ + 2g₃ − g₄ (Singh, Shukla and Kundu 2005).

    ``covariance`` gives G, for all rows, from a dict of hyperparameters. ``scales`` gives the unit
    of each standard deviation, and ``shapes`` the range of each of the others. Those that are
    ``entangled`` belong to an effect with correlations.
    """
    require_small(len(response))
    sampled = ~np.isnan(response)
    spare = len(shapes) + len(scales) * (3 if method == "adjusted_reml" else 1)
    require_freedom(int(sampled.sum()), matrix.shape[1], spare)
    x, back = orthonormal_basis(matrix, sampled)
    y = response[sampled]
    unit = np.mean((y - x[sampled] @ (x[sampled].T @ y)) ** 2)
    unit += np.median(np.diag(sampling_covariance)[sampled])
    coordinates = [
        (entangled_scale if n in entangled else scale)(n, unit * u**2) for n, u in scales.items()
    ]
    coordinates += [shape(n, *b) for n, b in shapes.items()]
    surface = Surface(covariance, coordinates)
    likelihood = _Likelihood(response, x, sampling_covariance, surface, method)
    point, converged = likelihood.maximise()

    fit, prior = likelihood.regression(point), surface(point)
    gain = np.zeros_like(prior)
    gain[:, sampled] = prior[:, sampled] @ fit.precision
    shrink = np.eye(len(prior)) - gain
    g1 = np.maximum(np.sum(shrink * prior, axis=1), 0)
    g2 = np.sum((shrink @ x @ fit.covariance) * (shrink @ x), axis=1)

    is_scale, inside = likelihood.is_scale, likelihood.inside(point)
    information = likelihood.information(point)
    identified = likelihood.identified(information)
    spread = _inverse(information, is_scale | (inside & identified))
    g3, bias = np.zeros((2, len(prior)))
    if second_order:
        g3, bias = _corrections(likelihood, point, fit, shrink, spread)
    # The expansion behind g₄ diverges as a variance nears zero, and could make the MSE negative.
    limited = np.clip(bias, -(g1 + g2 + g3), (g1 + g3) / 2)
    names = np.array([c.name for c in coordinates], object)
    values = surface.values(point) | dict.fromkeys(names[is_scale & ~inside], 0.0)
    errors = np.sqrt(np.diag(spread)) * [c.slope(point[k]) for k, c in enumerate(coordinates)]
    errors[~(inside & identified)] = np.nan
    return AreaSolution(
        coefficients=back @ fit.coefficients,
        coefficient_covariance=back @ fit.covariance @ back.T,
        hyperparameters=values,
        hyperparameter_se=dict(zip(names, errors.tolist(), strict=True)),
        mean=x @ fit.coefficients + prior[:, sampled] @ fit.solved,
        conditional_variance=g1,
        mse=g1 + g2 + 2 * g3 - limited,
        gamma=np.diag(gain).copy(),
        effect_variance=np.diag(prior).copy(),
        log_likelihood=fit.likelihood,
        converged=converged,
        zero_scales=tuple(names[is_scale & ~inside]),
        on_bounds=tuple(names[~is_scale & ~inside & identified]),
        unidentified=tuple(names[_confounded(likelihood, point, is_scale)]),
        capped=int(np.sum(limited != bias)),
    )
