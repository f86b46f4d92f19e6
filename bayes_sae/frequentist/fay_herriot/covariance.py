"""The covariance of the effects, in coordinates that suit an optimiser, with its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Covariance = Callable[[Mapping[str, float]], np.ndarray]
_STEP = 1e-5


@dataclass(frozen=True)
class Coordinate:
    """One hyperparameter: its value at a coordinate, the coordinate's range, and starts to try."""

    name: str
    value: Callable[[float], float]
    bounds: tuple[float, float]
    starts: Sequence[float]
    is_scale: bool = False

    def slope(self, at: float) -> float:
        step = _STEP * (at if self.is_scale else 1)
        return (self.value(at + step) - self.value(at - step)) / (2 * step)


def scale(name: str, unit: float) -> Coordinate:
    """A standard deviation. Its coordinate is the variance in multiples of ``unit``."""
    starts = (0.3, 1e-4, 1e-3, 0.01, 0.1, 1.0, 5.0)
    return Coordinate(name, lambda u: (unit * u) ** 0.5, (1e-10, np.inf), starts, is_scale=True)


def entangled_scale(name: str, unit: float) -> Coordinate:
    """A standard deviation beside a correlation, which keeps the covariance from being linear in
    its square. Its coordinate is the SD itself, in multiples of √``unit``."""
    return Coordinate(
        name, lambda u: unit**0.5 * u, (1e-3, np.inf), (0.5, 0.03, 0.1, 0.3, 1.0, 2.0)
    )


def shape(name: str, lower: float, upper: float) -> Coordinate:
    """A correlation or a range. The ends are left out, as the covariance may not exist there."""
    if np.isfinite(upper):
        starts = (0.5, 0.1, 0.3, 0.7, 0.85, 0.95)
        return Coordinate(name, lambda u: lower + (upper - lower) * u, (5e-4, 1 - 5e-4), starts)
    # A range may be in any unit, from degrees to metres.
    return Coordinate(name, lambda u: lower + float(np.exp(u)), (-16, 21), (0, *range(-9, 17)))


@dataclass(frozen=True)
class Surface:
    """A covariance as a function of coordinates. It must be linear in each variance."""

    covariance: Covariance
    coordinates: Sequence[Coordinate]

    def values(self, point: np.ndarray) -> dict[str, float]:
        return {c.name: float(c.value(u)) for c, u in zip(self.coordinates, point, strict=True)}

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return self.covariance(self.values(point))

    def derivative(self, point: np.ndarray, *axes: int) -> np.ndarray:
        """Differentiate along each of ``axes`` in turn."""
        if not axes:
            return self(point)
        step = np.eye(len(point))[axes[0]]
        if self.coordinates[axes[0]].is_scale:
            ahead, behind, width = point + step, point, 1.0
        else:
            ahead, behind, width = point + _STEP * step, point - _STEP * step, 2 * _STEP
        return (self.derivative(ahead, *axes[1:]) - self.derivative(behind, *axes[1:])) / width
