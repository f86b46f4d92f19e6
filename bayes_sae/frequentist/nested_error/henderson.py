"""Henderson's (1953) method 3: equate residual sums of squares to their expectations."""

import numpy as np

from bayes_sae.errors import DataError
from bayes_sae.frequentist.nested_error.likelihood import Profile
from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution


def henderson(sample: Sample, y: np.ndarray) -> UnitSolution:
    """Fitting-of-constants variances, cut off at zero, then generalised least squares."""
    profile = Profile(sample, y, restricted=True)
    squares, expectations = moment_equations(sample, profile.within, profile.means)
    free = np.ix_(sample.free, sample.free)
    solve = np.zeros((3, 3))
    solve[free] = np.linalg.inv(expectations[free])
    variances = np.maximum(solve @ squares, 0)
    point = profile.at(*variances[:2] / variances[2])
    return UnitSolution(
        coefficients=point.coefficients,
        covariance=point.covariance * variances[2],
        variances=variances,
        variances_covariance=solve @ _covariance_of_squares(sample, variances) @ solve.T,
    )


def moment_equations(
    sample: Sample, within: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Residual sums of squares after X, X + areas and X + clusters; their expectations' matrix."""
    areas, size = sample.areas, sample.clusters.totals
    total = areas.sum(size)
    centres = areas.sum(size[:, None] * means) / total[:, None]
    apart = means - centres[areas.codes]
    grams = [within + (means.T * size) @ means, within + (apart.T * size) @ apart, within]
    squares, expectations, inverses = np.zeros(3), np.zeros((3, 3)), []
    for row, (gram, absorbed) in enumerate(zip(grams, (0, len(total), len(size)), strict=True)):
        inverse, rank = _generalised_inverse(gram[:-1, :-1])
        squares[row] = gram[-1, -1] - gram[-1, :-1] @ inverse @ gram[-1, :-1]
        expectations[row, 2] = sample.n - absorbed - rank
        inverses.append(inverse)

    def explained(weights: np.ndarray, rows: np.ndarray, inverse: np.ndarray) -> float:
        sums = weights[:, None] * rows[:, :-1]
        return float(np.vdot(sums @ inverse, sums))

    expectations[0, 0] = size.sum() - explained(total, centres, inverses[0])
    expectations[0, 1] = size.sum() - explained(size, means, inverses[0])
    expectations[1, 1] = size @ (1 - size / total[areas.codes]) - explained(
        size, apart, inverses[1]
    )
    return squares, expectations


def require_identified(sample: Sample, y: np.ndarray, names: list[str]) -> None:
    """Refuse a layout in which a variance has no degree of freedom of its own."""
    df = moment_equations(sample, *sample.statistics(y)[1:])[1][:, 2]
    for name, left in zip(names, -np.diff(df), strict=False):
        if left < 1:
            raise DataError(
                f"The variance of the effect {name!r} cannot be estimated: its levels are too few, "
                "or the covariates or the other effect already tell them all apart. Drop the "
                "covariates that are constant within its levels, or drop the effect."
            )


def _covariance_of_squares(sample: Sample, variances: np.ndarray) -> np.ndarray:
    """2 tr(MⱼVMₖV) under normality, to leading order in the number of areas."""
    outer, inner, residual = variances
    areas, size = sample.areas, sample.clusters.totals
    total = areas.sum(size)
    v = residual + inner * size
    first, second = areas.sum(v * size) / total, areas.sum(v**2 * size) / total
    traces = np.full((3, 3), (sample.n - len(size)) * residual**2)
    traces[:2, :2] += v @ v
    traces[0, 0] += 2 * outer * v @ size + outer**2 * total @ total
    traces[[0, 1], [1, 0]] -= second.sum()
    traces[1, 1] += first @ first - 2 * second.sum()
    return 2 * traces


def _generalised_inverse(gram: np.ndarray) -> tuple[np.ndarray, int]:
    """The inverse and rank of part of the basis's cross-products, whose eigenvalues are ≤ 1."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-10
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())
