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
_RUN = 1_024  # values of noise that go through each step together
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


@compiled
def _polar(first: Any, second: Any, bits: Any, logs: Any, angles: Any) -> None:
    """For every pairing, the log of a uniform, and an angle within ±π/2 from the other 32 bits.

    Here and in its callers each step has its own loop. A loop that mixes 64 and 32 bits fills only
    half of each register, and one with a long chain of steps leaves the processor waiting.
    """
    for i in range(len(first)):
        key, row = first[i], bits[i * len(second) :]
        for j in range(len(second)):
            row[j] = _mix(key + second[j])
    halves = bits.view(np.int32)
    for j in range(len(logs)):
        upper = np.int32(np.uint32(halves[2 * j + 1]) >> np.uint32(1))
        logs[j] = (f32(upper) + f32(0.5)) * f32(2.0**-31)
        angles[j] = f32(halves[2 * j]) * f32(np.pi * 2.0**-32)
    for j in range(len(logs)):
        logs[j] = log(logs[j])


@inlined
def _noise_room(first: Any, second: Any) -> Any:
    """The result, the rows to do at a time, and their bits and angles."""
    width = len(second)
    rows = max(_RUN // max(width, 1), 1)
    out = np.empty((len(first), width), np.float32)
    return out, rows, np.empty(rows * width, np.uint64), np.empty(rows * width, np.float32)


@compiled
def normals(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A standard normal for every pairing of two hashes, by the Box–Muller transform."""
    out, rows, bits, angles = _noise_room(first, second)
    for i in range(0, len(first), rows):
        run = out[i : i + rows].reshape(-1)
        _polar(first[i : i + rows], second, bits, run, angles)
        for j in range(len(run)):
            run[j] = np.sqrt(abs(f32(-2) * run[j])) * _sine(angles[j])
    return out


@compiled
def students(first: np.ndarray, second: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Student's t with the ``df`` of the second hash, by the polar method of Bailey (1994)."""
    out, rows, bits, angles = _noise_room(first, second)
    degrees, rates = np.empty_like(angles), np.empty_like(angles)
    for j in range(len(angles)):
        degrees[j] = df[j % len(df)]
        rates[j] = f32(2) / degrees[j]
    for i in range(0, len(first), rows):
        run = out[i : i + rows].reshape(-1)
        _polar(first[i : i + rows], second, bits, run, angles)
        for j in range(len(run)):
            power = abs(run[j] * rates[j])
            series = ((power * f32(1 / 24) + f32(1 / 6)) * power + f32(0.5)) * power + f32(1)
            run[j] = degrees[j] * (power * series if power < f32(0.1) else exp(power) - f32(1))
        for j in range(len(run)):
            run[j] = np.sqrt(run[j]) * _sine(f32(np.pi / 2) - f32(2) * abs(angles[j]))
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


@compiled
def centre_rows(matrix: np.ndarray, centre: np.ndarray, out: np.ndarray) -> None:
    """matrix − centre as float32 rows; subtracting first keeps the digits of a large covariate."""
    for start in range(0, len(matrix), 64):
        for j in range(len(centre)):
            for i in range(start, min(start + 64, len(matrix))):
                out[i, j] = matrix[i, j] - centre[j]
