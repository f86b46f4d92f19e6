"""Chains of NUTS with the integrator of `trajectory`, and their tuning.

Tuning seeks the frame in which the posterior is nearest a unit normal, in Fisher's divergence. That
takes the spread of the gradients as well as of the draws, and so is exact for a normal posterior
from very few of them. nutpie's tuning rests on the same idea.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from threading import Event

import numpy as np

from bayes_sae.bayes import sampler
from bayes_sae.bayes.sampler import Draws, Settings
from bayes_sae.bayes.trajectory import COLUMNS, Frame, Path, advance, evaluate, step_sizes
from bayes_sae.errors import FitError
from bayes_sae.latent.mode import spread_at
from bayes_sae.numerics.program import Program
from bayes_sae.parallel import one_blas_thread
from bayes_sae.progress import Advance, progress_bar

# The shares of the tuning at which its stages end. All but the first and last give a new frame.
_STAGES = (0.05, 0.12, 0.25, 0.5, 0.85, 1.0)
# The last frame counts as this many draws.
_INERTIA = 5.0
# Three long steps make a little over a third of a turn. In few dimensions acceptance is a poor
# guard against divergences, and steps are cheap, so they stay short.
_FIRST_STEP, _SHORT_STEP, _LONG_STEP, _MANY_DIMENSIONS = 0.3, 0.58, 0.82, 1_000
_MOST_PATH_VALUES, _STARTS, _BATCH = 10**7, 100, 20


def run_split_nuts(
    density: Program,
    keep: Program,
    start: Callable[[np.random.Generator], np.ndarray],
    settings: Settings,
    seed: int,
    progress: bool,
    mode: np.ndarray,
) -> Draws:
    """As `run_nuts`, for a few parameters with this mode, followed by a nearly standard vector."""
    frame = _first_frame(density, mode)
    kept = np.empty((settings.chains, settings.draws, keep.n_outputs))
    statistics, stop = np.empty((settings.chains, settings.draws, len(COLUMNS))), Event()

    def run(k: int) -> None:
        chain = _Chain(density, frame, np.random.default_rng([seed, k]), tick, stop)
        chain.begin(start)
        steps = chain.tune(settings)
        for batch in _batches(settings.draws):
            chain.move(keep.address, steps, kept[k, batch], statistics[k, batch])

    count = settings.chains * (settings.tune + settings.draws)
    with (
        one_blas_thread,
        progress_bar("Sampling", count, progress) as tick,
        ThreadPoolExecutor(density.threads) as pool,
    ):
        try:
            list(pool.map(run, range(settings.chains)))
        finally:
            stop.set()
    kinds = {"diverging": bool, "reached_max_treedepth": bool, "n_steps": int, "tree_depth": int}
    return kept, {
        name: statistics[..., k].astype(kinds.get(name, float)) for k, name in enumerate(COLUMNS)
    }


def _first_frame(density: Program, mode: np.ndarray) -> Frame:
    z = np.random.default_rng(0).standard_normal(density.n_inputs - len(mode))

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.run([theta, z], backward=True)
        return value[0], np.nan_to_num(gradient[: len(mode)], posinf=0, neginf=0)

    root = np.ascontiguousarray(spread_at(objective, mode)) if len(mode) else np.eye(0)
    return Frame(np.append(mode, 0 * z), np.ones(density.n_inputs), root)


def _batches(count: int) -> Iterator[slice]:
    return (slice(at, min(at + _BATCH, count)) for at in range(0, count, _BATCH))


class _Chain:
    def __init__(
        self, density: Program, frame: Frame, rng: np.random.Generator, tick: Advance, stop: Event
    ) -> None:
        self._density, self._frame, self._rng = (density.entry, density.address), frame, rng
        self._tick, self._stop, size = tick, stop, density.n_inputs
        # Rows that no trajectory reaches take no memory.
        rows = 2 ** int(np.clip(np.log2(_MOST_PATH_VALUES / size), 6, sampler.MOST_DEPTH))
        self._path = Path(*np.empty((3, rows, size)), *np.empty((2, rows)), *np.empty((2, size)))

    def _put(self, x: np.ndarray) -> None:
        centre, scale, root = self._frame
        self._path.q[0] = (x - centre) / scale
        self._path.q[0, : len(root)] = np.linalg.solve(root, (x - centre)[: len(root)])
        evaluate(*self._density, self._frame, self._path, 0)

    def begin(self, start: Callable[[np.random.Generator], np.ndarray]) -> None:
        for _ in range(_STARTS):
            self._put(start(self._rng))
            if np.isfinite(self._path.lp[0]):
                return
        raise FitError("The sampler failed: the density is not finite at any starting point.")

    def move(self, keep: int, steps: np.ndarray, kept: np.ndarray, statistics: np.ndarray) -> None:
        if self._stop.is_set():  # Another chain failed, or the user interrupted.
            raise CancelledError
        advance((*self._density, keep), self._frame, self._path, self._rng, steps, kept, statistics)
        self._tick(len(kept))

    def tune(self, settings: Settings) -> np.ndarray:
        """Settle the frame, and give the record of the step sizes."""
        size, ends = len(self._path.x), np.round(settings.tune * np.array(_STAGES)).astype(int)
        most = _LONG_STEP if size >= _MANY_DIMENSIONS else _SHORT_STEP
        # Who asks for a higher acceptance wants shorter steps, also where the cap binds.
        most *= min(1.0, (1 - settings.target_accept) / (1 - Settings.target_accept)) ** 0.5
        steps = step_sizes(min(_FIRST_STEP, most), most, settings.target_accept)
        for stage, count in enumerate(np.diff(ends, prepend=0)):
            steps, moments = (
                step_sizes(steps[1], most, settings.target_accept),
                _Moments(self._frame),
            )
            for batch in _batches(count):
                kept = np.empty((batch.stop - batch.start, 2 * size))
                self.move(0, steps, kept, np.empty((len(kept), len(COLUMNS))))
                moments.add(kept.reshape(-1, 2, size))
            if count and 0 < stage < len(ends) - 1:
                self._frame = moments.frame()
                self._put(self._path.x.copy())
        return steps


class _Moments:
    """Of the draws and of their gradients, in the frame in which they were made."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._leading = frame, list[np.ndarray]()
        self._sums, self._squares = np.zeros((2, 2, len(frame.centre)))

    def add(self, pairs: np.ndarray) -> None:
        """Take (draws, 2, size) values of q and the force."""
        pairs[:, 1] -= pairs[:, 0]
        self._sums += pairs.sum(axis=0)
        self._squares += np.einsum("ijk,ijk->jk", pairs, pairs)
        self._leading.extend(pairs[..., : len(self._frame.root)].copy())

    def frame(self) -> Frame:
        (centre, scale, root), n = self._frame, len(self._leading)
        k, (mean, slope) = len(root), self._sums / n
        spreads = self._squares - self._sums**2 / n + _INERTIA
        variance = np.sqrt(spreads[0] / spreads[1])
        centre, scale = centre + scale * (mean + variance * slope), scale * np.sqrt(variance)
        leading = np.array(self._leading).transpose(1, 0, 2)
        leading -= leading.mean(axis=1, keepdims=True)
        draws, gradients = (each.T @ each + _INERTIA * np.eye(k) for each in leading)
        # The covariance C with C·gradients·C = draws.
        half, undo = _power(gradients, 0.5), _power(gradients, -0.5)
        covariance = undo @ _power(half @ draws @ half, 0.5) @ undo
        centre[:k] = self._frame.centre[:k] + root @ (mean[:k] + covariance @ slope[:k])
        return Frame(centre, scale, root @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-16 * values.max(initial=0)) ** power) @ axes.T
