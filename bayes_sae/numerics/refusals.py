"""What to write instead of an operation that an expression cannot record."""

from collections.abc import Iterable

_ADVICE = {
    "An expression has no value yet, so nothing can branch on it. Use np.maximum, np.minimum or "
    "np.clip for a limit. Where the data choose, work out each part on its own elements, as "
    "x[..., mask], and join the parts with concatenate(parts).": [
        "a truth value", "an index", "where", "where=", "select", "piecewise", "sign", "heaviside",
        "greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isfinite", "isnan",
        "isinf", "any", "all",
    ],
    "An expression never changes, and no array can hold one. Write y = y + x for y += x, and "
    "build a vector with concatenate(parts).": ["assignment", "out=", "add.at", "put", "fill"],
    "Build a vector with concatenate(parts), multiply by a constant matrix, dense or sparse, with "
    "linear(matrix, x), and add up with total(x).": [
        "conversion to an array", "hstack", "stack", "append", "atleast_1d",
    ],
    "Use NumPy's functions, not those of math; is_recorded(x) tells whether x has no value yet.": [
        "conversion to a number", "item", "tolist",
    ],
    "An expression is a vector. Keep a matrix flattened by rows, pick from it with x[..., index], "
    "and use linear(matrix, x), weighted_gram(matrix, weights) or dense_inverse(entries, n).": [
        "a matrix", "reshape", "outer", "multiply.outer", "diag", "einsum", "transpose", "T",
        "linalg.inv", "linalg.solve", "linalg.slogdet", "linalg.det", "linalg.cholesky",
    ],
    "It is linear, so write it with x[..., index] or linear(matrix, x).": [
        "cumsum", "add.accumulate", "diff", "take", "repeat", "tile", "flip", "roll", "bincount",
        "broadcast_to", "average",
    ],
}  # fmt: skip
_HELPERS = "total, concatenate, linear, softplus, weighted_gram and dense_inverse"


def refusal(what: str, recorded: Iterable[str]) -> TypeError:
    """The error for an operation, given the names of those that can be recorded."""
    general = f"Write it with indexing, the helpers {_HELPERS}, and these: {', '.join(recorded)}."
    advice = next((advice for advice, cases in _ADVICE.items() if what in cases), general)
    return TypeError(
        f"An expression cannot record {what}. {advice} The helpers are in "
        "bayes_sae.numerics.expression."
    )
