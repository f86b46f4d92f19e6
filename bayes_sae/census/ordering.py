"""Simulated populations in ascending order, with their weights.

A large one is not sorted but counted into narrow bins, and a bin is replaced by its mean. The bins
in which a quantile falls keep their units, so quantiles and the incomes on either side of them are
exact. The Gini loses only the differences within bins: about 5e-6 of itself, and at most 1e-4.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sae.census.kernels import as_bits, compiled, f32, inlined
from bayes_sae.estimates.indicators import Custom, Indicator, Ordered
from bayes_sae.numerics.native import jit

_BINNED_UNITS = 4_096
# Bins follow the bits of 1 + |y − median|/IQR: 256 to each doubling, and four doublings each way.
_DROPPED_BITS, _SIDE = 15, 1_024
_MOST_SHARE = 0.01  # of the weight, in a bin that is replaced
_SAMPLE = 128  # units that place the bins


def cuts_of(indicators: Sequence[Indicator]) -> np.ndarray | None:
    """The shares of the weight at which single units are needed; None if they are everywhere."""
    # Users' own functions are slow anyway, and may be there to check ours.
    cuts = [
        i.cuts if isinstance(i, Ordered) else None if isinstance(i, Custom) else ()
        for i in indicators
    ]
    return None if None in cuts else np.sort([cut for own in cuts for cut in own or ()])


def ordered(
    y: np.ndarray, weight: np.ndarray, cuts: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending rows and their weights, which stand for the rows of ``y``."""
    units = y.shape[1]
    if units >= _BINNED_UNITS and cuts is not None:
        sample = np.sort(y[:, :: units // _SAMPLE][:, :_SAMPLE])
        low, centre, high = sample[:, _SAMPLE // 4 :: _SAMPLE // 4].T.copy()
        out = np.empty((2, len(y), 2 * _SIDE + units // 8))
        if np.isfinite([low, high]).all() and (low < high).all():
            size = _condense(np.ascontiguousarray(y), weight, centre, high - low, cuts, out)
            if size:
                return out[0, :, :size], out[1, :, :size]
    return (np.sort(y), weight) if np.ptp(weight) == 0 else _sorted(y, weight)


@compiled
def _find_bins(y: Any, centre: float, spread: float, bins: Any) -> None:
    inverse = 1 / spread
    for i in range(len(y)):
        z = f32((y[i] - centre) * inverse)
        bits = np.uint32(as_bits(abs(z) + f32(1)) - as_bits(f32(1)))
        step = min(np.uint32(bits >> np.uint32(_DROPPED_BITS)), np.uint32(_SIDE - 1))
        # Below the centre, the sign turns the step into −1 − step.
        bins[i] = np.int32(_SIDE + (np.int32(step) ^ np.int32(as_bits(z) >> 31)))


@inlined
def _open_bins(sums: Any, total: float, cuts: Any, opened: Any) -> None:
    """Mark the bins that keep their units: heavy ones, those at a cut, and the unbounded two."""
    reached, slack, k = 0.0, 1e-9 * total, 0
    for b in range(len(opened)):
        while k < len(cuts) and cuts[k] * total < reached - slack:
            k += 1
        reached += sums[b, 0]
        at_cut = k < len(cuts) and cuts[k] * total <= reached + slack
        opened[b] = at_cut or sums[b, 0] > _MOST_SHARE * total
    opened[0] = opened[-1] = True


@inlined
def _find_units(bins: Any, wanted: Any, marks: Any, kept: Any) -> int:
    """List the units of a few bins, as far as there is room. Each has a byte of ``marks``."""
    count, marked = 0, marks.view(np.uint8)
    marks[:] = 0
    for b in wanted.astype(np.uint16):
        for i in range(len(bins)):
            marked[i] |= np.uint8(bins[i] == b)
    for word in range(len(marks)):
        for i in range(8 * word, 8 * word + 8 * (marks[word] != 0)):
            if marked[i] and count < len(kept):
                kept[count], count = i, count + 1
    return count


@jit(nogil=True, error_model="numpy")
def _condense(y: Any, weight: Any, centre: Any, spread: Any, cuts: Any, out: Any) -> int:
    """Write values and weights to ``out``, and give their number; 0 if that cannot be done."""
    bins, sums = np.empty(len(weight), np.uint16), np.empty((2 * _SIDE, 2))
    opened, total = np.empty(2 * _SIDE, np.bool_), weight.sum()
    kept, sizes = np.empty(out.shape[2] - 2 * _SIDE, np.int64), np.empty(len(y), np.int64)
    marks = np.zeros(len(weight) // 8 + 1, np.uint64)
    for r in range(len(y)):
        row, values, weights = y[r], out[0, r], out[1, r]
        _find_bins(row, centre[r], spread[r], bins)
        sums[:] = 0
        for i in range(len(row)):
            b, w, value = bins[i], weight[i], row[i]
            sums[b, 0] += w
            sums[b, 1] += w * value
        _open_bins(sums, total, cuts, opened)
        count = _find_units(bins, np.flatnonzero(opened), marks, kept)
        if count == len(kept) or not np.isfinite(row[kept[:count]].sum()):
            return 0
        order = kept[np.argsort(row[kept[:count]])]
        size = taken = 0
        for b in range(2 * _SIDE):
            while taken < count and bins[order[taken]] == b:
                values[size], weights[size] = row[order[taken]], weight[order[taken]]
                size, taken = size + 1, taken + 1
            if sums[b, 0] > 0 and not opened[b]:
                values[size], weights[size] = sums[b, 1] / sums[b, 0], sums[b, 0]
                size += 1
        sizes[r] = size
    longest = sizes.max()
    for r in range(len(y)):
        for i in range(sizes[r], longest):
            out[0, r, i], out[1, r, i] = out[0, r, i - 1], 0.0
    return int(longest)


def _sorted(y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort each row and carry the weights along.

    Positions ride in the lowest bits, as sorting values is several times quicker than argsort.
    Only values within 4e-16·n of each other, relatively, can change places.
    """
    mask = (1 << y.shape[1].bit_length()) - 1
    packed = np.clip(y, -1e300, 1e300, order="C").view(np.int64)
    packed &= ~mask
    packed |= np.arange(y.shape[1])
    packed.view(float).sort()
    packed &= mask
    ascending = np.empty(y.shape)
    for row, order, out in zip(y, packed, ascending, strict=True):
        row.take(order, out=out, mode="clip")
    return ascending, weight.take(packed, mode="clip")
