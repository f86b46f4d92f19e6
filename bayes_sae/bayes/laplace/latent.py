"""The latent vector given θ: a Gaussian at its mode, corrected for each likelihood's true shape.

Let u be an observation's η in SDs from the mode, and R the correlation of all the u. What the
Gaussian leaves out of one likelihood is a function of one u, so its effect on that u is found by
quadrature, and R carries the effect to the others. Means and third cumulants are then right to
first order, and the marginal likelihood to second order (Shun and McCullagh 1995).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_sae.latent.covariance import Covariance
from bayes_sae.latent.mode import LaplaceMarginal, expansion, maximise, spread_at
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.separable import Separable, SplitCovariance, separable_term
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program

_NODES = np.linspace(-7.0, 7.0, 21)
_POWERS = _NODES ** np.arange(4)[:, None]
_NORMAL_SUM = np.exp(-0.5 * _NODES**2).sum()
# A quadratic in a normal variable stays increasing over its bulk up to this skewness.
_MOST_SKEW = 1.5
_PROBES, _LEAST_CENTRED = 8, 10


class Local(NamedTuple):
    """The Gaussian at a mode: its covariance, log determinant, and the SD of each η."""

    covariance: Covariance | SplitCovariance
    log_determinant: Callable[[], float]
    spread: np.ndarray


class Expansions:
    """Approximations of one model's latent vector, at any θ.

    Attributes
    ----------
    centre, root : ndarray
        The mode of θ, and a root of its covariance there.
    cost : float
        Roughly the multiplications for one θ.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model, x = model, variable(model.size)
        fitted = model.loading.times(x)
        precision, score = expansion(model, fitted)
        joint = model.log_hyperprior + model.log_likelihood(x) + model.log_prior(x)
        outputs = [joint, precision, score - precision * fitted, *model.values.values()]
        self.program = Program([model.theta, x], outputs)
        # The same probes serve every θ, so that their error hardly changes between points.
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (model.size, _PROBES))
        self.search: Separable | LaplaceMarginal
        if (position := separable_term(model)) is not None:
            self.search = Separable(model, position)
            marginal, self.centre, self.cost = self.search.marginal, self.search.mode, np.inf
        else:
            marginal = self.search = LaplaceMarginal(model)
            self.centre, self.cost = (
                maximise(marginal, model.n_free),
                marginal.plan.work + 200 * len(model.offset),
            )
            weights = variable(len(model.offset))
            factor = model.factor(model.loading.gram(weights), marginal.plan)
            self._factor = Program([model.theta, weights], [factor.log_determinant, factor.entries])
        self.root = spread_at(marginal, self.centre) if model.n_free else np.zeros((0, 0))

    def mode(self, theta: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """The latent mode, searched for from ``start``. None if there is none."""
        self.search.x = start
        return self.search.latent_mode(theta)

    def local(self, theta: np.ndarray, precision: np.ndarray) -> Local:
        """Given the precision of each observation."""
        if isinstance(self.search, Separable):
            split = self.search.at(theta, precision)
            spread = self.search.spread(theta, precision, split.diagonal)
            return Local(split, lambda: split.log_determinant(self.probes), spread)
        determinant, gradients = self._factor.gradient(theta, precision)
        covariance = Covariance(self.search.plan, self._factor(theta, precision)[1])
        return Local(covariance, lambda: determinant, np.sqrt(np.maximum(gradients[1], 1e-20)))


class Approximation:
    """p(x | θ, y) around its mode.

    Attributes
    ----------
    spread : ndarray
        The SD of each observation's η in the Gaussian.
    """

    def __init__(self, expansions: Expansions, theta: np.ndarray, mode: np.ndarray) -> None:
        model, program = expansions.model, expansions.program
        self.mode, self._loading, self._probes = mode, model.loading.sparse, expansions.probes
        joint, precision, slope, *values = program(theta, mode)
        self._covariance, self._log_determinant, self.spread = expansions.local(theta, precision)
        self._joint = joint[0]

        eta, named = (
            model.offset + self._loading @ mode,
            dict(zip(model.values, values, strict=True)),
        )
        moves = _NODES[:, None] * self.spread
        table = model.weighted(model.likelihood.log_density(eta + moves, named))
        table -= table[len(_NODES) // 2] + moves * (slope - 0.5 * precision * moves)
        self._table = table - 0.5 * _NODES[:, None] ** 2
        self._settle()

    @property
    def log_laplace(self) -> float:
        """log p(θ | y) by Laplace's method, up to a constant. Draws are spared its cost."""
        return float(self._joint - 0.5 * self._log_determinant())

    def _respond(self, pulls: np.ndarray, *, roughly: bool = False) -> np.ndarray:
        """How x moves when the log density gains ``pulls``·u, for each column."""
        times = self._covariance.roughly_times if roughly else self._covariance.times
        return times(self._loading.T @ (pulls / self.spread[:, None]))

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.mode + self._respond(self._pull[:, None])[:, 0]

    def _standardised(self, moves: np.ndarray) -> np.ndarray:
        return self._loading @ moves / self.spread[:, None]

    def _tilted(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log mass and three moments of N(u; centre, 1) times what the Gaussian left out."""
        logs = self._table + _NODES[:, None] * centre
        top = logs.max(axis=0)
        logs -= top
        sums = _POWERS @ np.exp(logs, out=logs)
        return np.log(sums[0] / _NORMAL_SUM) + top - 0.5 * centre**2, sums[1:] / sums[0]

    def _settle(self) -> None:
        """Find each observation's pull on its own u, given where the others' pulls move it."""
        pull, others = np.zeros((2, len(self.spread)))
        damping, previous = 1.0, np.inf
        for _ in range(60):
            log_mass, (mean, second, third) = self._tilted(others)
            change = mean - others - pull
            size = float(change @ change)
            self._log_gain = float(log_mass.sum() - 0.5 * pull @ others)
            if not size > 1e-6 * (pull @ pull) + 1e-12:
                break
            damping, previous = damping / (2.0 if size > previous else 1.0), size
            pull = pull + damping * change
            others = self._standardised(self._respond(pull[:, None]))[:, 0] - pull
        variance = np.maximum(second - mean**2, 1e-4)
        skew = (third - 3 * mean * variance - mean**3) / variance**1.5
        skew = np.clip(skew, -_MOST_SKEW, _MOST_SKEW)
        # pull + stretch·u + bend·(u² − 1), added to u, gives it those three moments.
        self._pull, self._bend = pull, skew * np.sqrt(variance) / 6
        self._stretch = np.sqrt(variance - 2 * self._bend**2) - 1

    def log_correction(self) -> float:
        """What Laplace's method misses of log p(θ | y).

        Pairs of observations add skewᵢ·skewⱼ·Rᵢⱼ³/12, which probes estimate without forming R.
        """
        u = self._standardised(self._covariance.colour(self._probes))
        bent = self._bend[:, None] * (u**2 - 1)
        pairs = bent * (self._standardised(self._respond(bent)) - bent)
        return self._log_gain + 1.5 * float(pairs.sum()) / _PROBES

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws of x, (count, size). They meet the constraints exactly."""
        noise = rng.standard_normal((len(self.mode), count))
        if count >= _LEAST_CENTRED:  # Each is still standard, but means lose their sampling error.
            noise = (noise - noise.mean(axis=1, keepdims=True)) * np.sqrt(count / (count - 1))
        moves = self._covariance.colour(noise)
        u, bend = self._standardised(moves), self._bend[:, None]
        moves += self._respond(u * (self._stretch[:, None] + bend * u) - bend, roughly=True)
        return self._centre + moves.T
