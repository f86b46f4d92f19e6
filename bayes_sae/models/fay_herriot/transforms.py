"""Scales on which direct estimates are modelled, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

Curve = Callable[[np.ndarray], np.ndarray]
_POINTS, _WEIGHTS = special.roots_hermitenorm(80)


@dataclass(frozen=True)
class DirectTransform:
    """A function g of the direct estimates, with its inverse and derivative.

    Attributes
    ----------
    allows : callable
        Marks the estimates that g takes, which ``needs`` describes.
    interval
        How ``Estimates`` is to form intervals.
    size_variance : callable, optional
        The sampling variance after g, from the effective sample size alone.
    limits : tuple
        The range of the true values, if g is a link.
    """

    forward: Curve
    inverse: Curve
    slope: Curve
    allows: Curve
    needs: str
    interval: str | tuple[float, float] | None
    size_variance: Curve | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of g⁻¹(θ), for θ ~ N(mean, variance)."""
        if self.inverse is np.positive:
            return mean, variance
        values = self.inverse(mean[:, None] + np.sqrt(variance)[:, None] * _POINTS)
        weights = _WEIGHTS / _WEIGHTS.sum()
        expected = values @ weights
        return expected, (values - expected[:, None]) ** 2 @ weights


IDENTITY = DirectTransform(np.positive, np.positive, np.ones_like, np.isfinite, "finite", None)
TRANSFORMS = {
    "log": DirectTransform(
        np.log, np.exp, np.reciprocal, lambda y: y > 0, "above 0", "log", limits=(0, np.inf)
    ),
    "logit": DirectTransform(
        special.logit,
        special.expit,
        lambda p: 1 / (p * (1 - p)),
        lambda p: (p > 0) & (p < 1),
        "strictly between 0 and 1",
        "logit",
        limits=(0, 1),
    ),
    "arcsine": DirectTransform(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
        lambda p: (p >= 0) & (p <= 1),
        "from 0 to 1",
        (0.0, 1.0),
        size_variance=lambda size: 0.25 / size,
    ),
}
LINKS = {name: TRANSFORMS[name] for name in ("log", "logit")}
