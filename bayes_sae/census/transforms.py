"""Transforms of the response.

A parameter is a number, or an array that broadcasts against the values. In a `CensusPredictor` it
is a number or one value per draw.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Transform:
    """An increasing map from the response to the scale of the linear model; itself, no change."""

    def forward(self, y: Any) -> Any:
        """T(y)."""
        return y

    def inverse(self, t: Any) -> Any:
        """The response whose transform is ``t``."""
        return t

    def log_jacobian(self, y: Any) -> Any:
        """log dT/dy."""
        return 0.0 * y

    def at(self, draws: Any) -> Self:
        """The transform with its per-draw parameters indexed by ``draws``."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: np.asarray(v)[draws] for k, v in values.items() if np.ndim(v)})


@dataclass(frozen=True, eq=False)
class Identity(Transform):
    """T(y) = y."""


@dataclass(frozen=True, eq=False)
class Log(Transform):
    """T(y) = log(y + shift)."""

    shift: Any = 0.0

    def forward(self, y: Any) -> Any:
        return np.log(y + self.shift)

    def inverse(self, t: Any) -> Any:
        return np.exp(t) - self.shift

    def log_jacobian(self, y: Any) -> Any:
        return -np.log(y + self.shift)


@dataclass(frozen=True, eq=False)
class BoxCox(Transform):
    """T(y) = ((y + shift)^power − 1)/power, the logarithm at power 0 (Box and Cox 1964).

    Beyond the range of T, the inverse is −shift for a positive power and infinite for a negative.
    """

    power: Any
    shift: Any = 0.0

    @property
    def _power(self) -> Any:
        # expm1 and log1p are exact enough at a tiny power to give the limit with no branch.
        return self.power + 1e-100

    def forward(self, y: Any) -> Any:
        return np.expm1(self._power * np.log(y + self.shift)) / self._power

    def inverse(self, t: Any) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p(np.maximum(self._power * t, -1.0)) / self._power) - self.shift

    def log_jacobian(self, y: Any) -> Any:
        return (self.power - 1) * np.log(y + self.shift)
