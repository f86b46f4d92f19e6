"""The linear predictor of a tile of rows, for a block of draws."""

from typing import Any

import numpy as np

from bayes_sae.census.kernels import compiled, u64
from bayes_sae.census.lanes import WIDE_LANES, add_lanes, no_wide_lanes, put_lanes

_MOST_TERMS = 128
_LINE_VALUES = 16  # in a cache line


@compiled
def multiply(x: Any, beta: Any, out: Any) -> None:
    """``out = x @ beta``, for contiguous float32 arrays.

    With few terms, BLAS spends a fifth of its time in copying x and clearing ``out``. Here six
    rows of sixteen sums stay in registers, and only β is copied, to lie in the order of use.
    """
    last, terms, width = len(x) - 1, len(beta), out.shape[1]
    if width < WIDE_LANES or terms > _MOST_TERMS:
        np.dot(x, beta, out)
        return
    # The last columns, and below the last rows, are done twice where they do not come out even.
    starts = np.minimum(np.arange(0, width, WIDE_LANES), width - WIDE_LANES)
    room = np.empty(len(starts) * terms * WIDE_LANES + _LINE_VALUES, np.float32)
    packed = room[-np.int64(room.ctypes.data // 4) % _LINE_VALUES :]
    for panel, start in enumerate(starts):
        for k in range(terms):
            for j in range(WIDE_LANES):
                packed[u64((panel * terms + k) * WIDE_LANES + j)] = beta[k, u64(start + j)]
    for i in range(0, len(x), 6):
        p, q, r = u64(i), u64(min(i + 1, last)), u64(min(i + 2, last))
        s, t, u = u64(min(i + 3, last)), u64(min(i + 4, last)), u64(min(i + 5, last))
        at = u64(0)
        for start in starts:
            a = b = c = d = e = f = no_wide_lanes()
            for k in range(u64(terms)):
                a, b = add_lanes(a, x[p, k], packed, at), add_lanes(b, x[q, k], packed, at)
                c, d = add_lanes(c, x[r, k], packed, at), add_lanes(d, x[s, k], packed, at)
                e, f = add_lanes(e, x[t, k], packed, at), add_lanes(f, x[u, k], packed, at)
                at += u64(WIDE_LANES)
            put_lanes(a, out, p * width + start)
            put_lanes(b, out, q * width + start)
            put_lanes(c, out, r * width + start)
            put_lanes(d, out, s * width + start)
            put_lanes(e, out, t * width + start)
            put_lanes(f, out, u * width + start)


@compiled
def departures(loading: Any, beta: Any, effect: Any, start: int, tile: Any) -> None:
    """Fill a tile with η of the rows from ``start`` on, less the base and their groups' effects."""
    x, offset, slopes, group = loading
    multiply(x[start : start + len(tile)], beta, tile)
    for i in range(len(tile)):
        row, shift = tile[i], offset[start + i]
        if shift != 0:
            for j in range(len(row)):
                row[j] += shift
        for k in range(slopes.shape[1]):
            value, slope = slopes[start + i, k], effect[group[start + i], 1 + k]
            if value != 0:
                for j in range(len(row)):
                    row[j] += value * slope[j]
