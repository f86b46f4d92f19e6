"""The transform of the response, and its parameters: by profile likelihood, or to be sampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_sae.census.learned import Learned
from bayes_sae.census.transforms import BoxCox, Identity, Log, Transform
from bayes_sae.errors import SpecificationError, choose
from bayes_sae.models.nested_error.learning import Learner
from bayes_sae.numerics.expression import Value, total
from bayes_sae.priors import Parameter, Prior, Values

_KINDS: dict[str, tuple[type[Transform], tuple[str, ...], str]] = {
    "none": (Identity, (), "{y}"),
    "log": (Log, ("shift",), "log({y} + {shift})"),
    "box_cox": (BoxCox, ("shift", "power"), "(({y} + {shift})^{power} − 1)/{power}"),
    "learned": (Learned, (), "T({y})"),
}
# The shift is searched as log((shift + least y)/(mean y − least y)). Its lower limit keeps the
# search off the spike that the likelihood has where the smallest response reaches zero.
_RANGES = {"shift": (np.log(1e-5), np.log(100.0)), "power": (-1.0, 2.0)}
_STARTS = {"shift": -1.5, "power": 0.3}


@dataclass(frozen=True)
class TransformChoice:
    """A kind of transform, with the parameters that are given and those to be estimated.

    A learned one has its ``learner``, and the smooth ``curve`` on which the model is fitted.
    """

    kind: str
    given: dict[str, float]
    unknown: tuple[str, ...]
    learner: Learner | None = None
    curve: Learned | None = None

    @classmethod
    def checked(cls, kind: str | None, shift: Any, power: Any) -> "TransformChoice":
        """From the model's arguments."""
        kind = "none" if kind is None else kind
        names = choose(_KINDS, kind, "transform")[1]
        values = {"shift": shift, "power": "estimate" if power is None else power}
        for name, value in values.items():
            number = isinstance(value, Real) and np.isfinite(float(value))
            if not (number or (isinstance(value, str) and value == "estimate")):
                raise SpecificationError(f"{name} must be a number or 'estimate', not {value!r}.")
        if shift != 0 and "shift" not in names:
            raise SpecificationError("A shift needs transform='log' or transform='box_cox'.")
        if power is not None and "power" not in names:
            raise SpecificationError("A power needs transform='box_cox'.")
        unknown = tuple(name for name in names if values[name] == "estimate")
        return cls(kind, {k: float(values[k]) for k in names if k not in unknown}, unknown)

    def at(self, estimated: Mapping[str, Any]) -> Transform:
        """The transform, given numbers or draws for the unknown parameters."""
        return self.curve or _KINDS[self.kind][0](**self.given, **estimated)

    @property
    def freedom(self) -> int:
        """The parameters that were fitted before the model, which criteria must still pay for."""
        return 0 if self.learner is None else self.learner.freedom

    def describe(self, response: str) -> str:
        """T(y) in plain text."""
        shown = {k: f"{v:g}" for k, v in self.given.items()} | {k: k for k in self.unknown}
        return _KINDS[self.kind][2].format(y=response, **shown).replace(" + 0)", ")")

    def profile(
        self, y: np.ndarray, log_likelihood: Callable[[np.ndarray], float]
    ) -> tuple[dict[str, float], list[str]]:
        """The unknown parameters that maximise the likelihood with its Jacobian, and any doubts."""
        if not self.unknown:
            return {}, []
        from scipy.optimize import minimize

        def values(position: np.ndarray) -> dict[str, float]:
            found = dict(zip(self.unknown, position.tolist(), strict=True))
            if "shift" in found:
                found["shift"] = float(np.exp(found["shift"]) * (y.mean() - y.min()) - y.min())
            return found

        def loss(position: np.ndarray) -> float:
            transform = self.at(values(position))
            return -log_likelihood(transform.forward(y)) - transform.log_jacobian(y).sum()

        start = np.array([_STARTS[name] for name in self.unknown])
        bounds = np.array([_RANGES[name] for name in self.unknown])
        simplex = np.vstack([start, start - np.diag(np.ptp(bounds, axis=1) / 16)])
        options = {"xatol": 1e-5, "fatol": 1e-5, "initial_simplex": simplex}
        found = minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
        estimated = values(found.x)
        problems = [
            f"The estimated {name} ({estimated[name]:.4g}) lies at the end of the range searched, "
            f"so the data do not settle it. Give {name}= a number, or try another transform."
            for name, gap in zip(self.unknown, np.abs(bounds.T - found.x).min(axis=0), strict=True)
            if gap < 1e-3
        ]
        if not found.success:
            problems.append("The search for the transform did not settle. Give it numbers.")
        return estimated, problems


class WorkingScale:
    """The scale of a Bayesian fit's linear model: T(y), or origin + stretch·T(y).

    A change of shift or power moves and stretches T(y), and would drag every coefficient and SD
    with it. So, as in Box and Cox (1964), T is standardised: it keeps the mean and SD that it has
    at the ``pilot`` values of the unknown parameters.
    """

    def __init__(self, choice: TransformChoice, y: np.ndarray, pilot: dict[str, float]) -> None:
        self.choice, self._y = choice, y
        self.reference = choice.at(pilot).forward(y)
        # Quantiles stand in for the sample. The extremes keep the SD positive whatever the ties.
        self._points = np.quantile(y, np.linspace(0, 1, 101))
        self._moments = self._mean_and_sd(choice.at(pilot))
        least, reach = float(y.min()), float(y.mean() - y.min())
        shift = Prior("StudentT", nu=3, mu=0 - least, sigma=reach)
        known = {
            "shift": Parameter("shift", shift, lower=-least, start=pilot.get("shift")),
            "power": Parameter(
                "power",
                Prior("Normal", mu=0.5, sigma=1),
                -np.inf,
                start=pilot.get("power"),
                unit=0.1,
            ),
        }
        self.parameters = [known[name] for name in choice.unknown]

    def _mean_and_sd(self, transform: Transform) -> tuple[Value, Value]:
        t = transform.forward(self._points)
        mean = total(t) / len(self._points)
        return mean, np.sqrt(total((t - mean) ** 2) / len(self._points))

    def parts(self, values: Values) -> tuple[Transform, Value, Value]:
        """T, the origin and the stretch."""
        transform = self.choice.at({name: values[name] for name in self.choice.unknown})
        if not self.parameters:
            return transform, 0.0, 1.0
        mean, sd = self._mean_and_sd(transform)
        stretch = self._moments[1] / sd
        return transform, self._moments[0] - stretch * mean, stretch

    def response(self, values: Values) -> tuple[Value, Value]:
        """Each observation on this scale, and the log of its derivative."""
        transform, origin, stretch = self.parts(values)
        t = origin + stretch * transform.forward(self._y) if self.parameters else self.reference
        # A curve that was fitted to these same units flatters them, by one for each parameter.
        optimism = self.choice.freedom / len(self._y)
        return t, transform.log_jacobian(self._y) + (np.log(stretch) - optimism)

    def inverse(self, t: np.ndarray, values: Values) -> np.ndarray:
        """The responses that lie at ``t``."""
        transform, origin, stretch = self.parts(values)
        with np.errstate(over="ignore"):  # A prior's draws can be that extreme.
            return transform.inverse((t - origin) / stretch)
