"""Compiled float32 loops, written without calls or branches so that they vectorise.

Accuracy: exp is within 3e-7·(1 + |x|) relatively and is held to [e⁻⁴⁰, e⁸⁰]; Φ is within 5e-7;
normal deviates are within 1e-3 (1e-5 away from zero) and reach 6.6 SDs.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from bayes_sae.numerics.native import jit

f32, u64 = np.float32, np.uint64
# Reassociation is left out: it would undo the rounding trick in exp.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "nsz"},
}
compiled = jit(**_OPTIONS)
inlined = njit(forceinline=True, **_OPTIONS)


def _bitcast(target: Any) -> Any:
    def typing(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(value), generate

    return intrinsic(typing)


_as_float, as_bits = _bitcast(types.float32), _bitcast(types.int32)


@inlined
def exp2(x: Any) -> Any:
    x = min(max(x, f32(-57.7)), f32(115.5))
    rounded = x + f32(12582912.0)  # 1.5·2²³ leaves the nearest integer in the low bits
    r = x - (rounded - f32(12582912.0))
    p = f32(0.0013266970389) * r + f32(0.0096754597456)
    p = (p * r + f32(0.0555074261599)) * r + f32(0.2402212175356)
    p = (p * r + f32(0.6931469491611)) * r + f32(1.0000000710297)
    return _as_float(np.int32(as_bits(p) + (as_bits(rounded) << 23)))


@inlined
def exp(x: Any) -> Any:
    return exp2(x * f32(1.4426950408889634))


@inlined
def log(x: Any) -> Any:
    exponent = np.int32(as_bits(x) - 0x3F3504F3) >> 23  # leaves a mantissa in [√½, √2)
    mantissa = _as_float(np.int32(as_bits(x) - (exponent << 23)))
    r = (mantissa - f32(1)) / (mantissa + f32(1))
    rr = r * r
    series = ((f32(2 / 7) * rr + f32(2 / 5)) * rr + f32(2 / 3)) * rr + f32(2)
    return f32(np.int32(exponent)) * f32(0.6931471805599453) + r * series


@inlined
def partial_mass(x: Any, bell: Any, whole: Any) -> Any:
    """whole·Φ(−x), given bell = whole·exp(−x²/2): Mills' ratio keeps far tails accurate."""
    t = f32(1) / (f32(1) + f32(0.24) * abs(x))
    p = f32(-0.05129157579996) * t + f32(0.14600181864801)
    p = (p * t - f32(0.05471078132739)) * t + f32(0.10914783922510)
    p = (p * t + f32(0.06769544997896)) * t + f32(0.09175275051130)
    p = (p * t + f32(0.09565687567663)) * t + f32(0.09574765350206)
    tail = p * t * bell
    return tail if x >= f32(0) else whole - tail


@inlined
def _mix(x: Any) -> Any:
    """The SplitMix64 finaliser (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u64(27))) * u64(0x94D049BB133111EB)
    return x ^ (x >> u64(31))


@compiled
def combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each ordered pair."""
    out = np.empty(len(first), np.uint64)
    for i in range(len(first)):
        out[i] = _mix(_mix(first[i] + u64(0x9E3779B97F4A7C15)) + second[i])
    return out


@compiled
def hash_rows(start: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Fold each row of unsigned integers into its hash."""
    out = start.copy()
    # Rows take turns, since each step of one row has to wait for the last.
    for first in range(0, len(words), 64):
        states, block = out[first : first + 64], words[first : first + 64]
        for k in range(words.shape[1]):
            for i in range(len(states)):
                states[i] = _mix(states[i] + u64(block[i, k]))
    return out


@compiled
def random_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """64 random bits for every pairing of two hashes."""
    out = np.empty((len(first), len(second)), np.uint64)
    for i in range(len(first)):
        key, row = first[i], out[i]
        for j in range(len(second)):
            row[j] = _mix(key + second[j])
    return out


@inlined
def _sine(a: Any) -> Any:
    """sin a, for |a| up to π/2."""
    aa = a * a
    series = (f32(1 / 362880) - aa * f32(1 / 39916800)) * aa - f32(1 / 5040)
    return a * (((series * aa + f32(1 / 120)) * aa - f32(1 / 6)) * aa + f32(1))


@inlined
def _fill_bits(key: Any, others: Any, bits: Any) -> None:
    """Loops that mix 64-bit and 32-bit values fill only half of each register, so this is apart."""
    for j in range(len(others)):
        bits[j] = _mix(key + others[j])


@inlined
def _log_uniform(halves: Any, j: int) -> Any:
    """From the upper half of the jth 64 bits. The lower half gives an angle."""
    upper = np.int32(np.uint32(halves[2 * j + 1]) >> np.uint32(1))
    return log((f32(upper) + f32(0.5)) * f32(2.0**-31))


@compiled
def normals(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A standard normal for every pairing of two hashes, by the Box–Muller transform."""
    out, bits = np.empty((len(first), len(second)), np.float32), np.empty(len(second), np.uint64)
    halves = bits.view(np.int32)
    for i in range(len(first)):
        row = out[i]
        _fill_bits(first[i], second, bits)
        for j in range(len(second)):
            radius = np.sqrt(abs(f32(-2) * _log_uniform(halves, j)))
            row[j] = radius * _sine(f32(halves[2 * j]) * f32(np.pi * 2.0**-32))
    return out


@compiled
def students(first: np.ndarray, second: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Student's t with the ``df`` of the second hash, by the polar method of Bailey (1994)."""
    out, bits = np.empty((len(first), len(second)), np.float32), np.empty(len(second), np.uint64)
    halves, cosines, rates = bits.view(np.int32), np.empty(len(second), np.float32), f32(2) / df
    for i in range(len(first)):
        row = out[i]
        _fill_bits(first[i], second, bits)
        for j in range(len(second)):
            row[j] = abs(_log_uniform(halves, j) * rates[j])
            cosines[j] = _sine(f32(np.pi / 2) - abs(f32(halves[2 * j])) * f32(np.pi * 2.0**-31))
        for j in range(len(second)):
            power = row[j]
            series = ((power * f32(1 / 24) + f32(1 / 6)) * power + f32(0.5)) * power + f32(1)
            square = df[j] * (power * series if power < f32(0.1) else exp(power) - f32(1))
            row[j] = np.sqrt(square) * cosines[j]
    return out


@compiled
def widen(noise: Any, first: Any, second: Any, reached: Any, factors: Any) -> None:
    """Multiply each value by one of the factors, whose cumulative probabilities are ``reached``."""
    shares, chosen = np.empty(len(second), np.float32), np.empty(len(second), np.float32)
    for i in range(len(first)):
        key, row = _mix(first[i]), noise[i]
        for j in range(len(second)):
            shares[j], chosen[j] = np.int32(_mix(key + second[j]) >> u64(33)), factors[0]
        for k in range(1, len(factors)):
            limit, factor = reached[k - 1] * f32(2.0**31), factors[k]
            for j in range(len(second)):
                chosen[j] = factor if shares[j] > limit else chosen[j]
        for j in range(len(second)):
            row[j] *= chosen[j]


@inlined
def departures(loading: Any, beta: Any, effect: Any, start: int, tile: Any) -> None:
    """Fill a tile with η of the rows from ``start`` on, less the base and their groups' effects."""
    x, offset, slopes, group = loading
    np.dot(x[start : start + len(tile)], beta, tile)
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


@compiled
def fill_departures(loading: Any, beta: Any, effect: Any, tile: Any) -> None:
    """`departures` of all the rows."""
    departures(loading, beta, effect, 0, tile)


@compiled
def centre_rows(matrix: np.ndarray, centre: np.ndarray, out: np.ndarray) -> None:
    """matrix − centre as float32 rows; subtracting first keeps the digits of a large covariate."""
    for start in range(0, len(matrix), 64):
        for j in range(len(centre)):
            for i in range(start, min(start + 64, len(matrix))):
                out[i, j] = matrix[i, j] - centre[j]
