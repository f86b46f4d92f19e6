"""Parameters: their limits, their priors, and the unbounded scale on which they are sampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite, log

import numpy as np
from scipy import special

from bayes_sae.errors import SpecificationError
from bayes_sae.numerics.expression import Value, softplus, total
from bayes_sae.priors.laws import LAWS, Law
from bayes_sae.priors.prior import POWERS, Prior

# Parameter values by name. The last axis of each is the parameter's own, of length 1 for a scalar.
Values = Mapping[str, Value]


@dataclass(frozen=True)
class Parameter:
    """A scalar, or a vector whose elements share one prior.

    Attributes
    ----------
    prior : Prior, optional
        None leaves the density to the owner, or for a scale, to ``with_scale``.
    is_scale : bool
        A standard deviation, which takes ``on=`` and PC priors.
    start, unit : float or ndarray
        A plausible value, and for an unbounded parameter its rough spread. Sampling is in these
        terms, so that the units of the data do not matter. For a scale, ``unit`` multiplies the
        spread that its defaults follow.
    auxiliary : bool
        Sampled, but neither reported nor open to users' priors.
    penalised : callable, optional
        Makes the law of a PC prior from its arguments, for a parameter that is no scale.
    """

    name: str
    prior: Prior | None = None
    lower: float = 0.0
    upper: float = inf
    size: int = 1
    is_scale: bool = False
    start: float | np.ndarray | None = None
    unit: float | np.ndarray = 1.0
    auxiliary: bool = False
    penalised: Callable[..., Law] | None = None

    def with_scale(self, scale: float) -> "Parameter":
        """Fill in the default prior and start of a scale, from the spread of the data."""
        if not self.is_scale:
            return self
        scale = scale * float(self.unit)
        return replace(
            self,
            prior=self.prior or Prior("HalfStudentT", nu=3, sigma=scale),
            start=scale / 2 if self.start is None else self.start,
        )

    def with_prior(self, prior: Prior) -> "Parameter":
        """The parameter under a user's prior, which is checked against it."""
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f"The prior of {self.name!r} must be a sae.Prior, not {type(prior).__name__}."
            )
        if prior.on and not self.is_scale:
            raise SpecificationError(
                f"on={prior.on!r} is for standard deviations, and {self.name!r} is not one."
            )
        changed = replace(self, prior=prior)
        if changed.bounds[0] >= changed.bounds[1]:
            raise SpecificationError(
                f"{prior} gives no weight to ({self.lower:g}, {self.upper:g}), where "
                f"{self.name!r} lies."
            )
        return changed

    @cached_property
    def law(self) -> tuple[Law, dict[str, float]]:
        """The distribution of the parameter raised to ``power``, and its arguments."""
        if self.prior is None:
            return LAWS["Flat"], {}
        arguments = self.prior.arguments
        if self.prior.distribution != "PC":
            return LAWS[self.prior.distribution], arguments
        if self.is_scale:
            return LAWS["Exponential"], {"lam": -log(arguments["probability"]) / arguments["upper"]}
        if self.penalised is None:
            raise SpecificationError(
                f"The PC prior is for standard deviations and BYM2's rho, not for {self.name!r}."
            )
        return self.penalised(**arguments), {}

    @property
    def power(self) -> float:
        return POWERS[self.prior.on] if self.prior and self.prior.on else 1.0

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The parameter's limits, narrowed to where its prior has weight."""
        law, arguments = self.law
        ends = np.array(law.support(**arguments))
        if self.power != 1:
            with np.errstate(divide="ignore"):
                ends = np.sort(np.maximum(ends, 0) ** (1 / self.power))
        return max(self.lower, float(ends[0])), min(self.upper, float(ends[1]))

    def log_prior(self, value: Value) -> Value:
        """The log density, without the constant that cutting the prior off would add."""
        law, arguments = self.law
        if self.power == 1:
            return total(law.log_density(value, **arguments))
        jacobian = log(abs(self.power)) + (self.power - 1) * np.log(value)
        return total(law.log_density(value**self.power, **arguments) + jacobian)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """Quantiles of the prior."""
        law, arguments = self.law
        if law.quantile is None or law.cdf is None:
            raise SpecificationError(
                f"The prior of {self.name!r}, {self.prior}, is improper, so it has no draws. "
                "Give it a proper prior."
            )
        with np.errstate(divide="ignore", over="ignore"):
            low, high = law.cdf(np.array(self.bounds) ** self.power, **arguments)
            return law.quantile(low + q * (high - low), **arguments) ** (1 / self.power)

    @cached_property
    def _origin(self) -> float | np.ndarray:
        """The unbounded form of ``start``, or of some other value if that is out of bounds."""
        lower, upper = self.bounds
        if self.start is not None and np.all((lower < self.start) & (self.start < upper)):
            return self._unbounded(np.asarray(self.start))
        return log(abs(lower)) if isfinite(lower) and lower and not isfinite(upper) else 0.0

    def _unbounded(self, value: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds
        if isfinite(upper):
            return special.logit((value - lower) / (upper - lower))
        return np.log(value - lower) if isfinite(lower) else value / self.unit

    def free(self, value: np.ndarray) -> np.ndarray:
        """The point of the sampler's scale that gives a value. Zero gives ``start``."""
        return self._unbounded(value) - self._origin

    def constrain(self, free: Value) -> tuple[Value, Value]:
        """The value at a point of the sampler's scale, and the log Jacobian."""
        (lower, upper), t = self.bounds, free + self._origin
        if isfinite(upper):
            width = upper - lower
            return lower + width * special.expit(t), total(log(width) + t - 2.0 * softplus(t))
        if isfinite(lower):
            return lower + np.exp(t) if lower else np.exp(t), total(t)
        return t * self.unit, total(np.log(np.broadcast_to(self.unit, self.size)))
