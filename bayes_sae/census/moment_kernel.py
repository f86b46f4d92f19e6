"""The compiled loop that sums the closed-form moments of Gaussian units."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bayes_sae.census.bundles import BLOCK, CELL, LINE, MEAN, SD, SIZE, SQUARE, at
from bayes_sae.census.kernels import compiled, exp, exp2, f32, inlined, partial_mass

_CUT, _LINE, _RATIO, _SCORE, _BELL, _GROWTH, _MEAN_RATIO, _SUMS = range(8)
_RUN = 32  # terms summed in float32 before the sum moves to float64


@inlined
def _add_node(work: Any, node: Any, width: int, kind: Any) -> None:
    """Add the moments of the units that a node stands for."""
    log, severity = kind
    # The exponentials have their own loop, as the processor cannot overlap the turns of a long one.
    for j in range(width):
        s, above = max(node[at(SD, j)], f32(1e-15)), node[at(MEAN, j)] - work[at(_CUT, j)]
        work[at(_SCORE, j)] = a = above / s
        work[at(_BELL, j)] = exp2(f32(-0.7213475204444817) * a * a)
        if log:
            work[at(_GROWTH, j)] = exp(s * s)
            work[at(_MEAN_RATIO, j)] = exp(above + f32(0.5) * s * s)
    for j in range(width):
        mu, s, q = node[at(MEAN, j)], max(node[at(SD, j)], f32(1e-15)), work[at(_RATIO, j)]
        w, ww = node[at(SIZE, j)], node[at(SQUARE, j)]
        above, a, bell = mu - work[at(_CUT, j)], work[at(_SCORE, j)], work[at(_BELL, j)]
        h = partial_mass(a, bell, f32(1))
        if log:
            # mₖ = E[(Y/line)ᵏ·H]; all share one bell.
            line, growth, r1 = work[at(_LINE, j)], work[at(_GROWTH, j)], work[at(_MEAN_RATIO, j)]
            r2 = r1 * r1 * growth
            r3 = r2 * r1 * growth * growth
            m1, m2 = partial_mass(a + s, bell, r1), partial_mass(a + f32(2) * s, bell, r2)
            m3 = partial_mass(a + f32(3) * s, bell, r3)
            m4 = partial_mass(a + f32(4) * s, bell, r3 * r1 * growth * growth * growth)
            d0, d1, d2, d3 = h - m1, m1 - m2, m2 - m3, m3 - m4
            e0, e1, e2 = d0 - d1, d1 - d2, d2 - d3
            qq = q * q
            g1, g2 = q * d0, qq * e0
            g3, g4 = qq * q * (e0 - e1), qq * qq * ((e0 - e1) - (e1 - e2))
            y = line * r1
            yy = y * y * (growth - f32(1))
            yh, yg, ys = line * m1 - y * h, line * q * d1 - y * g1, line * qq * e1 - y * g2
        else:
            density = f32(0.3989422804014327) * bell
            b, v = -q * above, q * s * q * s
            g1 = b * h + q * s * density
            g2 = b * g1 + v * h
            g3 = b * g2 + f32(2) * v * g1
            g4 = b * g3 + f32(3) * v * g2
            y, yy = mu, s * s
            yh, yg, ys = -s * density, -yy * q * h, f32(-2) * yy * q * g1
        work[at(_SUMS, j)] += w * h
        work[at(_SUMS + 1, j)] += w * g1
        work[at(_SUMS + 2, j)] += w * y
        if severity:
            work[at(_SUMS + 3, j)] += w * g2
        rich = ww * (f32(1) - h)
        work[at(_SUMS + 4, j)] += rich * h
        work[at(_SUMS + 5, j)] += rich * g1
        work[at(_SUMS + 6, j)] += ww * (g2 - g1 * g1)
        work[at(_SUMS + 7, j)] += ww * yh
        work[at(_SUMS + 8, j)] += ww * yg
        work[at(_SUMS + 9, j)] += ww * yy
        if severity:
            work[at(_SUMS + 10, j)] += rich * g2
            work[at(_SUMS + 11, j)] += ww * (g3 - g1 * g2)
            work[at(_SUMS + 12, j)] += ww * ys
            work[at(_SUMS + 13, j)] += ww * (g4 - g2 * g2)


@cache
def moment_kernel(log: bool, severity: bool) -> Callable[..., None]:
    """The loop that adds units' conditional moments to their cells.

    A unit has t ~ N(μ, s²), welfare Y = exp(t) or t, and is poor (H) below ``cut``. Its gap is
    G = ratio·(1 − Y/exp(cut))·H or ratio·(cut − t)·H, and S = G². Slots 0–3 of ``out`` take the
    means of H, G, Y and S; given room, the lower triangle of their covariance follows by rows.

    ``index`` holds each node's place in ``out``, and its row of ``cut`` and ``ratio``.
    """
    slots = 14 if severity else 10

    @compiled
    def kernel(nodes: Any, index: Any, cut: Any, ratio: Any, out: Any, first_draw: int) -> None:
        width = cut.shape[1]
        work = np.zeros((_SUMS + slots) * BLOCK, np.float32)
        line, run = -1, 0
        for i in range(len(index)):
            if index[i, LINE] != line:
                line = index[i, LINE]
                for j in range(width):
                    work[at(_CUT, j)], work[at(_RATIO, j)] = cut[line, j], ratio[line, j]
                    work[at(_LINE, j)] = exp(cut[line, j])
            _add_node(work, nodes[i], width, (log, severity))
            cell, run = index[i, CELL], run + 1
            if run == _RUN or i + 1 == len(index) or index[i + 1, CELL] != cell:
                for slot in range(out.shape[1]):
                    target = out[cell, slot, first_draw:]
                    for j in range(width):
                        target[j] += work[at(_SUMS + slot, j)]
                work[_SUMS * BLOCK :] = 0
                run = 0

    return kernel
