"""NUTS transitions, by an integrator that is exact for a unit normal.

The log density is split into −q'q/2, whose flow is a rotation, and a remainder, which kicks the
momentum (Shahbaba and others 2014). Only the remainder makes an energy error, so a whitened
posterior of thousands of dimensions takes a few long steps where the leapfrog takes dozens. Any
kick keeps volume and is reversible, so draws are exact however far from normal the posterior is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_sae.numerics.native import call, inner, jit, reals

_compiled = jit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)
_DIVERGENT, _JITTER = 1000.0, 0.1
# Columns of a transition's statistics.
COLUMNS = (
    "diverging", "energy", "lp", "n_steps", "tree_depth", "reached_max_treedepth", "step_size",
    "acceptance_rate",
)  # fmt: skip


class Frame(NamedTuple):
    """x = centre + scale·q, but the first elements of q are multiplied by the dense ``root``."""

    centre: np.ndarray
    scale: np.ndarray
    root: np.ndarray


class Path(NamedTuple):
    """A trajectory: a row for each step from the start, with those backward in time at the end.

    ``force`` is the gradient of the remainder. ``x`` and ``slope`` are the last point that was
    evaluated, and the density's gradient there.
    """

    q: np.ndarray
    p: np.ndarray
    force: np.ndarray
    lp: np.ndarray
    energy: np.ndarray
    x: np.ndarray
    slope: np.ndarray


@inner
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    found = 0.0
    for i in range(len(a)):
        found += a[i] * b[i]
    return found


@inner
def _place(frame: Frame, q: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = frame.centre[i] + frame.scale[i] * q[i]
    for i in range(len(frame.root)):
        x[i] = frame.centre[i] + _dot(frame.root[i], q)


@inner
def _address(values: np.ndarray) -> Any:
    return reals(np.int64(values.ctypes.data))


@_compiled
def evaluate(run: int, density: int, frame: Frame, path: Path, at: int) -> None:
    """Fill in the density and the force of a row, from its q."""
    q, force, slope, root = path.q[at], path.force[at], path.slope, frame.root
    _place(frame, q, path.x)
    if call(run, (np.int64(1), _address(path.x), _address(slope), _address(path.lp[at:]), density)):
        path.lp[at] = -math.inf
    for i in range(len(q)):
        force[i] = q[i] + frame.scale[i] * slope[i]
    for i in range(len(root)):
        force[i] = q[i]
    for i in range(len(root)):
        for j in range(len(root)):
            force[j] += root[i, j] * slope[i]


@inner
def _turned(path: Path, a: int, b: int) -> bool:
    """Whether the trajectory from the earlier row ``a`` to ``b`` has gone far enough."""
    q0, q1, p0, p1 = path.q[a], path.q[b], path.p[a], path.p[b]
    first = last = across = 0.0
    for i in range(len(q0)):
        gap = q1[i] - q0[i]
        first, last, across = first + gap * p0[i], last + gap * p1[i], across + p0[i] * p1[i]
    # A draw lies about half way along, and a quarter turn makes a normal one independent. So a
    # third of a turn is enough, where the dimensions are many enough to tell it from chance.
    return first < 0 or last < 0 or across < -0.5 * len(q0) - 4 * math.sqrt(len(q0))


@inner
def _halves_turned(path: Path, one_end: int, other_end: int) -> bool:
    """The test of a tree, and of each half with one more step, lest a whole turn go unseen."""
    low, high = min(one_end, other_end), max(one_end, other_end)
    middle = (low + high) // 2
    return _turned(path, low, high) or (
        high - low > 1 and (_turned(path, low, middle + 1) or _turned(path, middle, high))
    )


@inner
def _transition(
    run: int, density: int, frame: Frame, path: Path, step: float, rng: Any, out: np.ndarray
) -> None:
    """Replace row 0 by the next draw, multinomially (Betancourt 2017). ``out`` gets `COLUMNS`."""
    size = path.q.shape[1]
    for i in range(size):
        path.p[0, i] = rng.standard_normal()
    start = path.energy[0] = 0.5 * _dot(path.p[0], path.p[0]) - path.lp[0]
    low = high = chosen = depth = steps = 0
    weight = accepted = 0.0
    diverged = stopped = False
    while not stopped and 2 << depth <= len(path.q):
        way = 1 if rng.random() < 0.5 else -1
        # This kick leaves no error of first order in a wrong variance or correlation.
        cos, sin, kick = math.cos(step), way * math.sin(step), way * math.tan(step) / 2
        at, own, candidate = high if way > 0 else low, -math.inf, 0
        for count in range(1, (1 << depth) + 1):
            q0, p0, f0 = path.q[at], path.p[at], path.force[at]
            at, steps = at + way, steps + 1
            q, p, force = path.q[at], path.p[at], path.force[at]
            for i in range(size):
                moving = p0[i] + kick * f0[i]
                q[i], p[i] = cos * q0[i] + sin * moving, cos * moving - sin * q0[i]
            evaluate(run, density, frame, path, at)
            for i in range(size):
                p[i] += kick * force[i]
            path.energy[at] = 0.5 * _dot(p, p) - path.lp[at]
            gain = start - path.energy[at]
            if not -_DIVERGENT < gain < math.inf:
                diverged = stopped = True
                break
            accepted += math.exp(min(gain, 0.0))
            own = np.logaddexp(own, gain)
            if rng.random() < math.exp(gain - own):
                candidate = at
            width = 2
            while count % width == 0 and not stopped:
                stopped, width = _halves_turned(path, at - way * (width - 1), at), 2 * width
            if stopped:
                break
        if not stopped:
            if rng.random() < math.exp(own - weight):
                chosen = candidate
            low, high, depth = min(low, at), max(high, at), depth + 1
            weight, stopped = np.logaddexp(weight, own), _halves_turned(path, low, high)
    for i in range(size):
        path.q[0, i], path.force[0, i] = path.q[chosen, i], path.force[chosen, i]
    path.lp[0] = path.lp[chosen]
    _place(frame, path.q[0], path.x)
    out[0], out[1], out[2], out[3] = diverged, path.energy[chosen], path.lp[0], steps
    out[4], out[5], out[6], out[7] = depth, not stopped, step, accepted / steps


@_compiled
def advance(
    programs: tuple[int, int, int],
    frame: Frame,
    path: Path,
    rng: Any,
    steps: np.ndarray,
    kept: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Make a draw for each row of the last two arrays.

    ``programs`` has the addresses of their runner, of the density and of what is kept. If the last
    is 0 this is tuning: q and the force are kept, and the record of `step_sizes` moves.
    """
    (run, density, keep), size = programs, len(path.x)
    for i in range(len(kept)):
        step = steps[1 if keep else 0] * (1 + _JITTER * (2 * rng.random() - 1))
        _transition(run, density, frame, path, step, rng, statistics[i])
        if keep:
            call(run, (np.int64(0), _address(path.x), _address(kept[i]), _address(kept[i]), keep))
            continue
        for j in range(size):
            kept[i, j], kept[i, size + j] = path.q[0, j], path.force[0, j]
        _adapt(steps, statistics[i, -1])


def step_sizes(first: float, most: float, target_accept: float) -> np.ndarray:
    """The record of a search for the step size. It starts with the next to try, and the best."""
    return np.array([first, first, first, most, target_accept, 0.0, 0.0])


@inner
def _adapt(steps: np.ndarray, accepted: float) -> None:
    """Dual averaging (Hoffman and Gelman 2014), which saves up no credit at the largest step."""
    best, first, most, target, count = steps[1], steps[2], steps[3], steps[4], steps[5] + 1
    pace = 5 * math.sqrt(count) / (count + 10)
    shortfall = max(steps[6] + target - accepted, math.log(first / most) / pace)
    steps[0] = first * math.exp(-pace * shortfall)
    steps[1], steps[5], steps[6] = best * (steps[0] / best) ** count**-0.75, count, shortfall
