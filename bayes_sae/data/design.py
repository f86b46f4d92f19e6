"""Design matrices: learnt from one table, and built again for another."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.factors import CategoricalFactor, NumericFactor, learn_factor
from bayes_sae.data.formula import MAX_TERMS, parse_formula
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import DataError, LimitError, SpecificationError, listing, plural

INTERCEPT = "Intercept"
MAX_CELLS = 500_000_000
_COLLINEAR = 1e-9
# From rows, and what to call them in an error, to columns by name.
Columns = Callable[[pd.DataFrame, str], dict[str, np.ndarray]]


def formula_columns(formula: str, table: pd.DataFrame) -> list[str]:
    """The columns that a formula reads, responses first, once it is known to be safe."""
    parsed = parse_formula(formula)
    columns = parsed.columns(parsed.factors)
    require_columns(table, columns)
    return columns


class Design:
    """The response and covariate matrix of a formula, with the recipe that made them.

    Categories, centres, scales and spline knots are learnt from ``table`` and reused by `build`.
    A formula may have offsets only if the caller says, by ``offsets``, that it will use them.
    The data need not determine the coefficients that are ``shrunk`` by their prior.
    """

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        *,
        area: str | None = None,
        offsets: bool = False,
        shrunk: Callable[[str], bool] = lambda name: False,
    ) -> None:
        parsed = parse_formula(formula)
        if parsed.offsets and not offsets:
            raise SpecificationError(
                f"{formula!r} cannot have {listing(parsed.offsets)}: an offset belongs in the main "
                "formula of a GLMM, FayHerriot or NestedError model."
            )
        require_columns(table, parsed.columns(parsed.factors))
        if len(table) == 0:
            raise DataError("The table has no rows.")
        labels = list(dict.fromkeys(label for term in parsed.terms for label in term))
        if both := [label for label in parsed.responses if label in labels]:
            raise SpecificationError(f"{listing(both)} is on both sides of {formula!r}.")
        self.formula = formula
        self.response_names = list(parsed.responses)
        self.columns = parsed.columns([*labels, *parsed.offsets])
        self.offset_names = list(parsed.offsets)
        self._offsets = [NumericFactor(k, parsed.factors[k], table, area) for k in parsed.offsets]
        self.added: list[tuple[Columns, list[str]]] = []
        self.fitted_offset = self.offset(table, what="the data")
        responses = [
            NumericFactor(label, _single(label, parsed.factors[label]), table, area).values(
                table, missing_ok=True
            )
            for label in parsed.responses
        ]
        self.response: Any = None
        if responses:
            self.response = responses[0] if len(responses) == 1 else np.column_stack(responses)

        self._factors = {k: learn_factor(k, parsed.factors[k], table, area) for k in labels}
        categorical = {k: f for k, f in self._factors.items() if isinstance(f, CategoricalFactor)}
        self.categories = {
            f.column: f.levels.tolist() for f in categorical.values() if f.column is not None
        }
        values = self._values(table, "the data")
        self._recipe = self._plan(parsed.terms, categorical, values)
        self.names = [":".join(part[2] for part in c) or INTERCEPT for c in self._recipe]
        self.matrix = np.ascontiguousarray(self._assemble(values, len(table), np.float64))
        for name, response in zip(parsed.responses, responses, strict=True):
            if np.isnan(response).all():
                raise DataError(f"The response {name!r} is missing in every row.")
        self._seen = [~np.isnan(response) for response in responses] or [slice(None)]
        self.has_shrunk = any(shrunk(name) for name in self.names if name != INTERCEPT)
        self.require_determined(shrunk)

    @property
    def owners(self) -> list[tuple[str, ...] | None]:
        """The formula's term behind each column; None for the intercept, and for added columns."""
        own = [tuple(part[0] for part in column) or None for column in self._recipe]
        return own + [None] * (len(self.names) - len(own))

    def require_determined(self, shrunk: Callable[[str], bool] = lambda name: False) -> None:
        """Refuse columns that others determine; of ``shrunk`` ones, only constants and repeats."""
        loose = np.array([name != INTERCEPT and shrunk(name) for name in self.names], bool)
        names = np.array(self.names, object)
        for seen in self._seen:
            matrix = self.matrix[seen]
            _require_full_rank(matrix[:, ~loose] if loose.any() else matrix, list(names[~loose]))
            if loose.any():
                _require_distinct(matrix[:, names != INTERCEPT], list(names[names != INTERCEPT]))

    def build(
        self, new_table: pd.DataFrame, *, what: str = "the census", dtype: Any = np.float64
    ) -> np.ndarray:
        """The same columns for other rows, in column-major order."""
        return next(self.blocks(new_table, max(len(new_table), 1), what=what, dtype=dtype))

    def blocks(
        self, table: pd.DataFrame, rows: int, *, what: str, dtype: Any = np.float64
    ) -> Iterator[np.ndarray]:
        """`build`, so many rows at a time."""
        require_columns(table, self.columns, what=what)
        if len(table) == 0:
            yield np.empty((0, len(self.names)), dtype=dtype)
            return
        try:
            values = self._values(table, what)
        except DataError as error:
            raise DataError(str(error) if what in str(error) else f"In {what}: {error}") from None
        added = [(columns(table, what), names) for columns, names in self.added]
        further = [np.asarray(found[name]) for found, names in added for name in names]
        for start in range(0, len(table), rows):
            span, size = slice(start, start + rows), min(rows, len(table) - start)
            matrix = self._assemble({k: each[span] for k, each in values.items()}, size, dtype)
            for at, column in enumerate(further, len(self._recipe)):
                matrix[:, at] = column[span]
            yield matrix

    def offset(self, table: pd.DataFrame, *, what: str = "the census") -> np.ndarray | None:
        """The sum of the formula's offsets in each row, if it has any."""
        if not self._offsets:
            return None
        require_columns(table, self.columns, what=what)
        return np.sum([factor.values(table) for factor in self._offsets], axis=0)

    def joined(self, columns: Columns, reads: Sequence[str], table: pd.DataFrame) -> "Design":
        """A design with further columns, less those that the fitted rows of this one span."""
        seen = np.ones(len(table), bool) if self.response is None else ~np.isnan(self.response)
        matrix = self.matrix
        names: list[str] = []
        for name, values in columns(table, "the data").items():
            known, wanted = matrix[seen], values[seen]
            known = known / np.linalg.norm(known, axis=0)
            left = wanted - known @ np.linalg.lstsq(known, wanted)[0]
            if name not in self.names and np.linalg.norm(left) > 1e-7 * np.linalg.norm(wanted):
                matrix, names = np.column_stack([matrix, values]), [*names, name]
        if not names:
            return self
        wider = copy(self)
        wider.matrix, wider.names = matrix, [*self.names, *names]
        wider.columns = list(dict.fromkeys([*self.columns, *reads]))
        wider.added = [*self.added, (columns, names)]
        return wider

    def _values(self, table: pd.DataFrame, what: str) -> dict[str, np.ndarray]:
        return {
            label: f.codes(table, what) if isinstance(f, CategoricalFactor) else f.compact(table)
            for label, f in self._factors.items()
        }

    @staticmethod
    def _plan(
        terms: list[tuple[str, ...]],
        categorical: dict[str, CategoricalFactor],
        values: dict[str, np.ndarray],
    ) -> list[tuple[tuple[str, int, str], ...]]:
        """Each column as a product of (factor, its level or basis function, name)."""

        def parts(label: str, reduced: bool) -> list[tuple[str, int, str]]:
            if label in categorical:
                keys, mark = id_keys(categorical[label].levels), "T." * reduced
                return [(label, j, f"{label}[{mark}{k}]") for j, k in enumerate(keys)][reduced:]
            if values[label].ndim == 1:
                return [(label, 0, label)]
            return [(label, j, f"{label}[{j + 1}]") for j in range(values[label].shape[1])]

        recipe: list[tuple[tuple[str, int, str], ...]] = []
        for block in _full_rank_blocks(terms, set(categorical)):
            choices = [parts(label, reduced) for label, reduced in block]
            for (label, _), choice in zip(block, choices, strict=True):
                if not choice:
                    raise DataError(
                        f"The term {label!r} has one category only "
                        f"({listing(categorical[label].levels)}). Remove it from the formula."
                    )
            if len(recipe) + np.prod([float(len(choice)) for choice in choices]) > MAX_TERMS:
                raise LimitError(
                    f"The formula has more than {MAX_TERMS:,} coefficients. Drop interactions of "
                    "categories, or use a random effect such as IID(on=...)."
                )
            recipe += [column[::-1] for column in product(*choices[::-1])]
        return recipe

    def _assemble(self, values: dict[str, np.ndarray], rows: int, dtype: Any) -> np.ndarray:
        if rows * len(self._recipe) > MAX_CELLS:
            raise LimitError(
                f"A design matrix of {rows:,} rows and {len(self._recipe):,} columns exceeds "
                f"{MAX_CELLS:,} cells. Use fewer terms, or fewer rows at a time."
            )
        matrix = np.empty((rows, len(self.names)), dtype=dtype, order="F")
        for at, parts in enumerate(self._recipe):
            column: Any = None
            for label, j, _ in parts:
                value = values[label]
                if isinstance(self._factors[label], CategoricalFactor):
                    value = value == j
                elif value.ndim == 2:
                    value = value[:, j]
                column = value if column is None else np.multiply(column, value, dtype=float)
            matrix[:, at] = 1 if column is None else column
        return matrix


def _single(label: str, node: Any) -> Any:
    if node.kind == "function" and node.value in ("C", "poly", "bs", "cr"):
        raise SpecificationError(f"The response {label!r} must be one column of numbers.")
    return node


def _full_rank_blocks(
    terms: list[tuple[str, ...]], categorical: set[str]
) -> list[list[tuple[str, bool]]]:
    """Ask formulaic, on a stand-in table, where a category must drop its reference level."""
    if not categorical:
        return [[(label, False) for label in term] for term in terms]
    import formulaic

    if any(len(categorical.intersection(term)) > 6 for term in terms):
        raise LimitError("A term may cross at most 6 categorical factors.")
    labels = list(dict.fromkeys(label for term in terms for label in term))
    alias = {label: f"f{at}" for at, label in enumerate(labels)}
    frame = pd.DataFrame(
        {alias[k]: pd.Categorical(["a", "b"]) if k in categorical else [0.0, 1.0] for k in labels}
    )
    text = " + ".join(["0", *(":".join(alias[k] for k in term) or "1" for term in terms)])
    specification: Any = formulaic.Formula(text).get_model_matrix(frame, context={}).model_spec
    return [
        [(labels[int(part.factor.expr[1:])], part.reduced) for part in scoped.factors]
        for term in specification.structure
        for scoped in term.scoped_terms
    ]


def _require_distinct(matrix: np.ndarray, names: list[str]) -> None:
    constant = np.ptp(matrix, axis=0) <= 1e-12 * np.abs(matrix).max(axis=0)
    if constant.any():
        raise DataError(
            f"{listing(np.array(names)[constant].tolist())} is constant among rows with a "
            "response, so it can explain nothing. Remove it."
        )
    alike = np.triu(np.abs(np.atleast_2d(np.corrcoef(matrix.T))) > 1 - 1e-12, 1)
    if len(matrix) > 2 and alike.any():
        pairs = [f"{names[j]} repeats {names[i]}" for i, j in np.argwhere(alike)]
        raise DataError(
            f"Some terms are collinear, being the same up to origin and unit: {listing(pairs)}. "
            "Remove one of each pair."
        )


def _require_full_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Name the first column that earlier ones determine, and those that determine it."""
    rows, width = matrix.shape
    if width == 0:
        return
    if rows < width:
        raise DataError(
            f"The formula has {width:,} coefficients, but the data have only "
            f"{plural(rows, 'row')} with a response. Use fewer terms, or a Bayesian fit with "
            'priors={"beta": sae.Prior("Shrinkage")}.'
        )
    largest = np.abs(matrix).max(axis=0)
    if (largest == 0).any():
        raise DataError(
            f"{listing(np.array(names)[largest == 0].tolist())} is zero in every row with a "
            "response, so its coefficient cannot be estimated. Remove the term, or merge the "
            "category with another."
        )
    scaled = matrix / largest
    gram = scaled.T @ scaled
    # Cross-products are far quicker than a QR factorisation, and settle all but close cases.
    if np.linalg.eigvalsh(gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram))))[0] > 1e-8:
        return
    triangle: Any = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if dependent.size:
        at = dependent[0]
        weights = np.abs(np.linalg.solve(triangle[:at, :at], triangle[:at, at]))
        others = [names[j] for j in np.flatnonzero(weights > 1e-7 * weights.max())]
        raise DataError(
            f"The terms are collinear: among rows with a response, {names[at]!r} is a linear "
            f"combination of {listing(others)}. Remove one of them, or merge categories."
        )
