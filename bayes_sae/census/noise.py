"""The units' own noise in a large cell, drawn in one piece from its summed moments."""

from typing import Any

import numpy as np

from bayes_sae.census.predictor import Normal
from bayes_sae.census.streams import Stream


def correlated_scores(
    packed: np.ndarray, size: int, stream: Stream, keys: np.ndarray
) -> list[np.ndarray]:
    """Standard normals with the correlations of a packed, perhaps singular, covariance."""
    normals = [stream.noise(Normal(), f"cell {i}", keys) for i in range(size)]
    sd = [np.sqrt(np.maximum(packed[i * (i + 3) // 2], 1e-100)) for i in range(size)]
    root: list[list[Any]] = []
    for i in range(size):
        row: list[Any] = []
        left: Any = 1.0
        for j in range(i):
            rest = packed[i * (i + 1) // 2 + j] / (sd[i] * sd[j])
            rest = rest - sum(row[k] * root[j][k] for k in range(j))
            # Clipping keeps each row of unit length, whatever rounding has done.
            row.append(np.clip(rest / np.maximum(root[j][j], 1e-3), -np.sqrt(left), np.sqrt(left)))
            left = np.maximum(left - row[j] ** 2, 0)
        root.append([*row, np.sqrt(left)])
    return [np.sum([r * z for r, z in zip(row, normals, strict=False)], axis=0) for row in root]


def matched(mean: Any, variance: Any, score: Any, low: Any, high: Any) -> np.ndarray:
    """A draw with this mean and variance: a gamma from the nearer bound, or else a normal.

    A clipped normal would overstate a rare event.
    """
    sd = np.sqrt(np.maximum(variance, 0))
    side = np.where(mean - low <= high - mean, 1.0, -1.0)
    room = np.maximum(np.minimum(mean - low, high - mean), 1e-100)
    z, c = side * score, np.minimum(sd / room, 1e10) / 3
    # room·((1 − c² + c·z)³ − 1) of Wilson and Hilferty (1931), in a form that allows room = ∞.
    step = c * (z - c)
    change = sd * (z - c) * (1 + step + step * step / 3)
    skewed = c > 0.1
    if skewed.any():
        from scipy.special import gammaincinv, ndtr

        shape = 1 / (3 * c[skewed]) ** 2
        change[skewed] = room[skewed] * (gammaincinv(shape, ndtr(z[skewed])) / shape - 1)
    return np.clip(mean + side * change, low, high)
