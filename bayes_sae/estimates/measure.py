"""One indicator over all domains, as bare arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_sae.errors import LimitError
from bayes_sae.parallel import run_tasks

MOST_VALUES = 500_000_000
# Values from which draws are kept in single precision, and in a block that suits the cache.
_MANY_VALUES, _BLOCK_VALUES = 50_000_000, 2**17
_SIMULATIONS = 2000
_NEARLY_NORMAL = 1e9  # degrees of freedom
_ROUNDING = 1e-12


def check_size(draws: int, domains: int, indicators: int = 1) -> None:
    """Refuse, before anything is allocated, more than 500 million values (4 GB) of draws."""
    values = int(draws) * int(domains) * int(indicators)
    if values > MOST_VALUES:
        raise LimitError(
            f"{draws:,} draws × {domains:,} domains × {indicators:,} indicators make {values:,} "
            f"values, above the limit of {MOST_VALUES:,}. Ask for fewer draws, coarser domains "
            "or fewer indicators at a time."
        )


def room_for(draws: int, some: np.ndarray, sd: float = np.inf) -> np.ndarray:
    """An empty array for so many draws like the rows of ``some``.

    A large one is in single precision, if that rounds it by under a ten-thousandth of each
    column's SD, and of ``sd``.
    """
    shape = (draws, some.shape[1])
    large = draws * some.shape[1] >= _MANY_VALUES
    single = large and (np.abs(some).max(axis=0) <= 1_000 * some.std(axis=0).clip(max=sd)).all()
    return np.empty(shape, np.float32 if single else np.float64)


def _by_domain(draws: np.ndarray, summary: Callable[[np.ndarray], Any]) -> np.ndarray:
    """A summary of copies of (domains, draws) blocks, joined along its last axis."""
    step = 1 + _BLOCK_VALUES // len(draws)

    def block(start: int) -> Any:
        with np.errstate(invalid="ignore"):
            return summary(draws[:, start : start + step].T.astype(float, order="C"))

    starts = range(0, max(draws.shape[1], 1), step)
    scheduler = "threads" if len(starts) > 1 else "serial"
    return np.hstack([*run_tasks(block, starts, scheduler=scheduler, label="", progress=False)])


def _mean_and_sd(rows: np.ndarray) -> list[np.ndarray]:
    mean = rows.mean(axis=1)
    rows -= mean[:, None]
    return [mean, np.sqrt(np.vecdot(rows, rows) / (rows.shape[1] - 1))]


def _quantiles(rows: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """NumPy's quantiles. A vectorised sort is several times faster than its selection."""
    rows.sort()
    share, below = np.modf(tails * (rows.shape[1] - 1))
    low, high = (rows[:, at.astype(int)] for at in (below, np.ceil(below + share)))
    return np.where(np.isnan(rows[:, -1]), np.nan, (low + share * (high - low)).T)


def critical_values(tails: np.ndarray, freedom: np.ndarray | None) -> np.ndarray:
    """Quantiles of Student's t, or of the normal if there are no degrees of freedom."""
    return special.ndtri(tails) if freedom is None else special.stdtrit(freedom, tails)


def gamma_limits(
    estimate: np.ndarray, variance: np.ndarray, per_event: np.ndarray, high: float, level: float
) -> np.ndarray:
    """The limits of Fay and Feuer (1997) for a weighted sum of counts."""
    mean, spread = estimate + [[0], [1]] * per_event, variance + [[0], [1]] * per_event**2
    with np.errstate(invalid="ignore", divide="ignore"):
        tails = np.array([[1 - level], [1 + level]]) / 2
        limits = special.gammaincinv(mean**2 / spread, tails) * spread / mean
    return np.minimum(np.where(mean == 0, 0.0, limits), high)


class Scale(NamedTuple):
    """The scale on which an estimate's error is taken to be normal, and the estimate's range."""

    low: float = -np.inf
    high: float = np.inf
    link: Callable[[np.ndarray], np.ndarray] = np.positive
    inverse: Callable[[np.ndarray], np.ndarray] = np.positive
    slope: Callable[[np.ndarray], np.ndarray] = np.ones_like


def _logit_slope(p: np.ndarray) -> np.ndarray:
    return 1 / (p * (1 - p))


SCALES = {
    "identity": Scale(),
    "log": Scale(0.0, np.inf, np.log, np.exp, np.reciprocal),
    "logit": Scale(0.0, 1.0, special.logit, special.expit, _logit_slope),
}


@dataclass(frozen=True, eq=False)
class Measure:
    """Estimates and standard errors, with posterior draws or bootstrap errors if there are any.

    Attributes
    ----------
    draws, errors : ndarray, optional
        Replicates × domains. An error is the estimate minus the truth.
    freedom : ndarray, optional
        The degrees of freedom of each ``se``, if Student's t is to replace the normal.
    own_limits : callable, optional
        The limits at any level, where the estimator has better ones than its ``se`` gives.
    per_event : ndarray, optional
        For raw figures from independent counts, the most that one more event would add; zero
        where nobody is at risk.
    base : ndarray, optional
        What the CV is a share of, if not the estimate: a change of zero can be known precisely.
    """

    estimate: np.ndarray
    se: np.ndarray
    unreliable: np.ndarray
    scale: Scale = SCALES["identity"]
    draws: np.ndarray | None = None
    errors: np.ndarray | None = None
    freedom: np.ndarray | None = None
    own_limits: Callable[[float], np.ndarray] | None = None
    per_event: np.ndarray | None = None
    base: np.ndarray | None = None

    @classmethod
    def from_draws(cls, draws: np.ndarray, unreliable: np.ndarray) -> "Measure":
        """Posterior means and standard deviations."""
        if len(draws) > 1:
            mean, se = _by_domain(draws, _mean_and_sd)
        else:
            mean, se = draws[0].astype(float), np.full(draws.shape[1], np.nan)
        return cls(mean, se, unreliable, draws=draws)

    @property
    def cv(self) -> np.ndarray:
        """The coefficient of variation."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.se / np.abs(self.estimate if self.base is None else self.base)

    @property
    def outside(self) -> np.ndarray:
        """The estimates that lie beyond their range, as a share below 0 does."""
        low, high = self.scale.low - _ROUNDING, self.scale.high + _ROUNDING
        return (self.estimate < low) | (self.estimate > high)

    def limits(self, level: float) -> np.ndarray:
        """The lower and upper limits of an equal-tailed interval."""
        tails = np.array([1 - level, 1 + level]) / 2
        if self.draws is not None:
            return _by_domain(self.draws, lambda rows: _quantiles(rows, tails))
        if self.own_limits is not None:
            return self.own_limits(level)
        limits = self.at(critical_values(tails[:, None], self.freedom))
        return np.where(self.unreliable & (self.se == 0), np.nan, limits)

    def at(self, deviates: np.ndarray) -> np.ndarray:
        """The values that lie so many standard errors from the estimates, on their scale."""
        scale, estimate = self.scale, self.estimate
        # An estimate can leave the range, as a Horvitz–Thompson proportion does.
        plain = np.clip(
            estimate + deviates * self.se,
            np.minimum(scale.low, estimate),
            np.maximum(scale.high, estimate),
        )
        with np.errstate(all="ignore"):
            linked = scale.inverse(
                scale.link(estimate) + deviates * self.se * scale.slope(estimate)
            )
        return np.where(self._inside & (scale.link is not np.positive), linked, plain)

    def exceedance(self, threshold: float) -> np.ndarray:
        """The probability that each true value is above the threshold."""
        if self.draws is not None:
            chance = (self.draws > threshold).mean(axis=0)
        elif not self.scale.low <= threshold < self.scale.high:
            chance = np.full(len(self.se), float(threshold < self.scale.low))
        else:
            scale, estimate = self.scale, self.estimate
            with np.errstate(all="ignore"):
                gap = scale.link(estimate) - scale.link(np.array(threshold))
                gap = np.where(self._inside, gap / scale.slope(estimate), estimate - threshold)
                z, freedom = gap / self.se, self.freedom
                tail = special.ndtr(z) if freedom is None else special.stdtr(freedom, z)
                chance = np.where(self.se > 0, tail, gap > 0)
        return np.where(self.unreliable | np.isnan(self.estimate + self.se), np.nan, chance)

    def joint_errors(self) -> np.ndarray | None:
        """The bootstrap errors, scaled so that each domain's root mean square is its ``se``."""
        if self.errors is None:
            return None
        spread = np.sqrt(np.mean(self.errors**2, axis=0))
        return self.errors * (self.se / np.where(spread > 0, spread, 1.0))

    def ranks(self, descending: bool, seed: int) -> np.ndarray:
        """The rank of each domain in each draw; NaN where its uncertainty is unknown."""
        from scipy.stats import rankdata

        if self.draws is not None:
            values = self.draws
        elif (errors := self.joint_errors()) is not None:
            values = self.estimate - errors
        else:
            check_size(_SIMULATIONS, len(self.se))
            rng = np.random.default_rng(seed)
            deviates = rng.standard_normal((_SIMULATIONS, len(self.se)))
            if self.freedom is not None:
                freedom = np.minimum(self.freedom, _NEARLY_NORMAL)
                deviates /= np.sqrt(rng.chisquare(freedom, deviates.shape) / freedom)
            values = self.at(deviates)
        known = ~(self.unreliable | np.isnan(self.estimate + self.se))
        ranks = np.full(values.shape, np.nan)
        ranks[:, known] = rankdata(-values[:, known] if descending else values[:, known], axis=1)
        return ranks

    @property
    def _inside(self) -> np.ndarray:
        return (self.estimate > self.scale.low) & (self.estimate < self.scale.high)
