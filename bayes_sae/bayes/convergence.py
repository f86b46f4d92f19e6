"""Rank-normalised R̂ and effective sample sizes (Vehtari and others 2021).

These are ArviZ's figures, compiled: its loop over thousands of areas takes longer than sampling
them. One sort serves both rankings, and lags are summed only as far as they count.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import special

from bayes_sae.numerics.native import inner, jit
from bayes_sae.parallel import core_count

_CHUNK = 64
_compiled = jit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


def convergence(draws: np.ndarray) -> np.ndarray:
    """R̂, bulk ESS and tail ESS (3, k) of draws (chain, draw, k). A constant gets NaN."""
    chains, n, k = draws.shape
    half, found = n // 2, np.empty((k, 3))
    count = 2 * chains * half
    table = special.ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))

    def chunk(at: int) -> None:
        x = np.moveaxis(draws[:, :, at : at + _CHUNK], 2, 0).astype(float, order="C")
        split = np.delete(x, half, axis=2) if n % 2 else x
        split = split.reshape(len(x), count)
        order = np.argsort(split, axis=1)
        whole = x.reshape(len(x), -1) if n % 2 else np.take_along_axis(split, order, axis=1)
        limits = _limits(np.sort(whole, axis=1) if n % 2 else whole)
        _figures(split, order, limits, table, half, found[at : at + _CHUNK])
        found[at : at + _CHUNK][~np.isfinite(whole).all(axis=1)] = np.nan

    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(chunk, range(0, k, _CHUNK)))
    return found.T


def _limits(ordered: np.ndarray) -> np.ndarray:
    """The last value of each row that is within its 5% quantile, and within its 95% one."""
    places = (np.array([0.05, 0.95]) * (ordered.shape[1] - 1)).astype(int)
    return np.ascontiguousarray(ordered[:, places])


@_compiled
def _figures(
    x: np.ndarray,
    order: np.ndarray,
    limits: np.ndarray,
    table: np.ndarray,
    n: int,
    out: np.ndarray,
) -> None:
    count = x.shape[1]  # Constants are typed, or numba would compile a callee for each.
    scores, distances, outward = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for k in range(len(x)):
        row, rising = x[k], order[k]
        _score(row, rising, table, scores)
        r_hat, out[k, 1] = _mixing(scores, n, np.bool_(True))
        # Distances from the median are two sorted runs, which merge.
        below, above = count // 2 - 1, count // 2
        median = (row[rising[below]] + row[rising[above]]) / 2
        for i in range(count):
            distances[i] = abs(row[i] - median)
        for i in range(count):
            if above == count or (
                below >= 0 and distances[rising[below]] < distances[rising[above]]
            ):
                outward[i], below = rising[below], below - 1
            else:
                outward[i], above = rising[above], above + 1
        _score(distances, outward, table, scores)
        folded = _mixing(scores, n, np.bool_(False))[0]
        out[k, 0], out[k, 2] = r_hat if r_hat > folded else folded, math.inf
        for side in range(2):
            for i in range(count):
                scores[i] = row[i] <= limits[k, side]
            size = _mixing(scores, n, np.bool_(True))[1]
            out[k, 2] = size if size != size or size < out[k, 2] else out[k, 2]


@inner
def _score(x: np.ndarray, order: np.ndarray, table: np.ndarray, scores: np.ndarray) -> None:
    """Normal scores. Ties, which a chain makes whenever it stays put, share their middle rank."""
    first = 0
    for i in range(1, len(x) + 1):
        if i == len(x) or x[order[i]] != x[order[first]]:
            for tied in range(first, i):
                scores[order[tied]] = table[first + i - 1]
            first = i


@inner
def _mixing(x: np.ndarray, n: int, lags: bool) -> tuple[float, float]:
    """R̂ and, if ``lags``, the ESS, of chains of ``n`` draws end to end. It centres them."""
    chains, total, squares = len(x) // n, 0.0, 0.0
    for chain in range(chains):
        own, mean = x[chain * n : (chain + 1) * n], 0.0
        for i in range(n):
            mean += own[i]
        mean /= n
        for i in range(n):
            own[i] -= mean
        total, squares = total + mean, squares + mean * mean
    variance = _covariance(x, n, np.int64(0))
    within = variance * n / (n - 1)
    pooled = variance + (squares - total * total / chains) / (chains - 1)
    if not variance > 1e-20:
        return math.nan, math.nan
    # Geyer's rule: add pairs of lags while they stay positive, never letting them rise.
    time, last, pairs = -1.0, math.inf, (n - 1) // 2
    for k in range(pairs if lags else 0):
        even = 1 - (within - _covariance(x, n, 2 * k)) / pooled if k else 1.0
        pair = even + 1 - (within - _covariance(x, n, 2 * k + 1)) / pooled
        if pair <= 0 or k == pairs - 1:
            time += max(even, 0.0)
            break
        last = min(last, pair)
        time += 2 * last
    return math.sqrt(pooled / within), len(x) / max(time, 1 / math.log10(len(x)))


@inner
def _covariance(x: np.ndarray, n: int, lag: int) -> float:
    total = 0.0
    for start in range(0, len(x), n):
        early, late = x[start : start + n - lag], x[start + lag : start + n]
        for i in range(n - lag):
            total += early[i] * late[i]
    return total / len(x)
