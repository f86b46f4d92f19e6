"""Indicators of a domain's welfare, shared by direct estimators and census prediction."""

import inspect
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bayes_sae.errors import DataError, SpecificationError, listing, suggestion, warn

_QUINTILE = 0.2
# A line is doubted above this share of the incomes, or below this fraction of their median.
_MOST_POOR, _LEAST_LINE = 0.98, 0.1


@dataclass(frozen=True)
class Indicator:
    """A function of the values and weights of a domain's units.

    Where a request has several poverty lines, ``line`` is the position of this one's.
    """

    name: str
    line: int = field(default=0, kw_only=True)
    additive: ClassVar[bool] = False
    is_total: ClassVar[bool] = False
    per_exposure: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False

    @property
    def needs_line(self) -> bool:
        """Whether it takes a poverty line."""
        return False

    @property
    def bounds(self) -> tuple[float, float]:
        """The range that it cannot leave."""
        return (-np.inf, np.inf)

    def unit_values(self, y: np.ndarray, line: Any = None) -> np.ndarray:
        """What each unit contributes to an additive indicator."""
        raise SpecificationError(f"{self.name!r} is not a sum over units.")

    def of_many(self, y: np.ndarray, weights: np.ndarray, line: Any = None) -> np.ndarray:
        """The indicator of each row of ``y``, whose rows ascend if ``needs_order``."""
        total = (self.unit_values(y, line) * weights).sum(axis=-1)
        return total if self.is_total else total / weights.sum(axis=-1)

    def of(self, y: Any, weights: Any = None, line: Any = None) -> float:
        """The indicator of one domain."""
        y = np.asarray(y, dtype=float)
        weights = np.ones(len(y)) if weights is None else np.asarray(weights, dtype=float)
        if self.needs_order:
            order = np.argsort(y)
            y, weights = y[order], weights[order]
        return float(self.of_many(y[None], weights, line)[0])


class Mean(Indicator):
    """The weighted mean."""

    additive = True

    def unit_values(self, y: np.ndarray, line: Any = None) -> np.ndarray:
        return np.asarray(y, dtype=float)


class Total(Mean):
    """The weighted sum."""

    is_total = True


class Rate(Mean):
    """The weighted sum per unit of exposure; the mean, where there is no exposure."""

    per_exposure = True


@dataclass(frozen=True)
class Poverty(Indicator):
    """The mean of ((z − y)/z)^power · 1(y < z) (Foster, Greer and Thorbecke 1984)."""

    power: int
    additive = True

    @property
    def needs_line(self) -> bool:
        return True

    @property
    def bounds(self) -> tuple[float, float]:
        # Negative incomes can take a gap past one.
        return (0.0, np.inf if self.power else 1.0)

    def unit_values(self, y: np.ndarray, line: Any = None) -> np.ndarray:
        if self.power == 0:
            return np.less(y, line).astype(float)
        gap = np.maximum(np.subtract(line, y), 0.0) * np.divide(1, line)
        return gap if self.power == 1 else gap**self.power


class Ordered(Indicator):
    """An indicator of the values in ascending order."""

    needs_order = True

    @property
    def cuts(self) -> tuple[float, ...] | None:
        """The shares of the weight at which it needs single units; None if it needs them all.

        Elsewhere, nearly equal values may be replaced by their mean.
        """
        return None

    def of_many(self, y: np.ndarray, weights: np.ndarray, line: Any = None) -> np.ndarray:
        return self.of_ordered(y, weights, np.cumsum(weights, axis=-1))

    def of_ordered(self, y: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """As `of_many`, given the cumulative weights, which such indicators can share."""
        raise NotImplementedError


@dataclass(frozen=True)
class Quantile(Ordered):
    """The smallest value at which the weighted distribution function reaches ``probability``."""

    probability: float

    @property
    def cuts(self) -> tuple[float, ...]:
        return (self.probability,)

    def of_ordered(self, y: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
        # The allowance keeps an exact tie from being decided by rounding.
        target = self.probability * reached[..., -1:] * (1 - 1e-12)
        return y[np.arange(len(y)), (reached >= target).argmax(axis=-1)]


class Gini(Ordered):
    """Σᵢ Σⱼ wᵢ wⱼ |yᵢ − yⱼ| / (2 Σ w · Σ w y)."""

    cuts = ()

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, np.inf)

    def of_ordered(self, y: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            incomes = y * weights
            ranked = 2 * np.vecdot(incomes, reached) - np.vecdot(incomes, weights)
            return ranked / (reached[..., -1] * incomes.sum(axis=-1)) - 1


class QuintileShare(Ordered):
    """The income of the richest fifth over that of the poorest; a unit on a boundary is split."""

    cuts = (_QUINTILE, 1 - _QUINTILE)

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, np.inf)

    def of_ordered(self, y: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
        fifth = _QUINTILE * reached[..., -1:]
        bottom = np.vecdot(y, np.clip(fifth - (reached - weights), 0, weights))
        top = np.vecdot(y, np.clip(reached - (reached[..., -1:] - fifth), 0, weights))
        return top / np.where(bottom > 0, bottom, np.nan)


class Entropy(Indicator):
    """The mean of a function of each income's ratio to the mean income (Theil 1967)."""

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, np.inf)

    def of_many(self, y: np.ndarray, weights: np.ndarray, line: Any = None) -> np.ndarray:
        shares = weights / weights.sum(axis=-1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            terms = self.terms(y / np.vecdot(y, shares)[..., None])
        if (undefined := (y <= 0) & (np.isinf(terms) | (y < 0))).any():
            raise DataError(
                f"{self.name!r} takes the logarithm of every income, and some are as low as "
                f"{y[undefined].min():.4g}. Use 'gini', which allows for such incomes."
            )
        return np.maximum(np.vecdot(terms, shares), 0)

    def terms(self, ratios: np.ndarray) -> np.ndarray:
        """What each unit contributes."""
        raise NotImplementedError


class Theil(Entropy):
    """Theil's index: the mean of r·log r, with r = y/ȳ. An income of zero adds nothing."""

    def terms(self, ratios: np.ndarray) -> np.ndarray:
        return ratios * np.log(ratios + (ratios == 0))


class MeanLogDeviation(Entropy):
    """The mean of log(ȳ/y)."""

    def terms(self, ratios: np.ndarray) -> np.ndarray:
        return -np.log(ratios)


@dataclass(frozen=True)
class Custom(Indicator):
    """A user's ``function(y)``, given ``weights`` and ``poverty_line`` if it names them."""

    function: Callable[..., float]
    arguments: frozenset[str]

    @property
    def needs_line(self) -> bool:
        return "poverty_line" in self.arguments

    def of_many(self, y: np.ndarray, weights: np.ndarray, line: Any = None) -> np.ndarray:
        if "weights" not in self.arguments and np.ptp(weights) > 0:
            raise SpecificationError(
                f"The units have unequal weights, which the indicator {self.name!r} would "
                "ignore. Write it as function(y, weights)."
            )
        offered = {"weights": weights, "poverty_line": line}
        # Copies, as the function may sort or change its arguments in place.
        values = [
            self.function(row.copy(), **{k: np.copy(offered[k])[()] for k in self.arguments})
            for row in y
        ]
        if not all(isinstance(value, numbers.Real | np.bool_) for value in values):
            raise SpecificationError(f"The indicator {self.name!r} must return one number.")
        return np.array(values, dtype=float)


INDICATORS: dict[str, Indicator] = {
    indicator.name: indicator
    for indicator in (
        Mean("mean"),
        Total("total"),
        Total("count"),
        Rate("rate"),
        Poverty("headcount", 0),
        Poverty("gap", 1),
        Poverty("severity", 2),
        Quantile("median", 0.5),
        Gini("gini"),
        QuintileShare("quintile_share_ratio"),
        Theil("theil"),
        MeanLogDeviation("mean_log_deviation"),
    )
}


def resolve_indicators(indicators: Any, poverty_line: Any = None) -> list[Indicator]:
    """Turn names, functions and ``{name: function}`` mappings into indicators.

    A quantile is named by its probability, as in ``"quantile_0.1"``.

    >>> [i.of([1, 2, 3, 4], line=3) for i in resolve_indicators(["headcount", "gini"], 3)]
    [0.5, 0.25]
    """
    found = _resolve("mean" if indicators is None else indicators)
    if not found:
        raise SpecificationError("Name at least one indicator, such as indicators=['mean'].")
    repeated = [name for name, times in Counter(i.name for i in found).items() if times > 1]
    if repeated:
        raise SpecificationError(
            f"Indicators are named twice: {listing(repeated)}. Functions can be given their own "
            "names, as {'name': function}."
        )
    needing = [i.name for i in found if i.needs_line]
    if needing and poverty_line is None:
        raise SpecificationError(
            f"A poverty line is needed for {listing(needing)}. Give poverty_line= a number or "
            "the name of a column."
        )
    if not (poverty_line is None or isinstance(poverty_line, str)) and not (
        isinstance(poverty_line, numbers.Real) and 0 < float(poverty_line) < np.inf
    ):
        raise SpecificationError(
            f"poverty_line must be a positive number or the name of a column, not {poverty_line!r}."
        )
    return found


def warn_of_line_off_scale(incomes: np.ndarray, line: Any) -> None:
    """Point out a poverty line, or a line for each unit, that is far from the survey's incomes."""
    below, typical = np.mean(incomes < line), np.median(line)
    middle = np.median(incomes)
    if below > _MOST_POOR or typical < _LEAST_LINE * middle:
        warn(
            f"The poverty line ({typical:,.6g}) may be on another scale than the survey's incomes, "
            f"whose median is {middle:,.6g}: {below:.1%} of them are below it. Check that both "
            "have the same currency, period and unit (person or household), and that neither is "
            "a logarithm."
        )


def _resolve(item: Any) -> list[Indicator]:
    if isinstance(item, Indicator):
        return [item]
    if isinstance(item, str):
        return [_named(item)]
    if isinstance(item, Mapping):
        return [_custom(str(name), function) for name, function in item.items()]
    if isinstance(item, Iterable):
        return [indicator for part in item for indicator in _resolve(part)]
    return [_custom(getattr(item, "__name__", "custom").strip("<>"), item)]


def _named(name: str) -> Indicator:
    if name in INDICATORS:
        return INDICATORS[name]
    kind, _, number = name.partition("_")
    if kind == "quantile" and number.replace(".", "", 1).isdecimal() and 0 < float(number) < 1:
        return Quantile(name, float(number))
    raise SpecificationError(
        f"Unknown indicator {name!r}. {suggestion(name, INDICATORS)} A quantile is written with "
        "its probability, as in 'quantile_0.1'."
    )


def _custom(name: str, function: Any) -> Custom:
    if not callable(function):
        raise SpecificationError(f"An indicator is a name or a function, not {function!r}.")
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # some built-in functions have no signature
        parameters = []
    offered = {"weights", "poverty_line"}
    unknown = [
        p.name
        for p in parameters
        if p.name not in offered
        and p.default is p.empty
        and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    if unknown:
        raise SpecificationError(
            f"The indicator {name!r} asks for {listing(unknown)}. After the values, its "
            "arguments must be named 'weights' or 'poverty_line'."
        )
    return Custom(name, function, frozenset(offered & {p.name for p in parameters}))
