"""Parsing a formula, and refusing all but columns, arithmetic and a few functions.

Formulaic expands the terms. It is never asked to evaluate one, and nor is Python: each factor
is checked here, and then computed by the small interpreter in ``factors``.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bayes_sae.errors import LimitError, SAEError, SpecificationError, suggestion

MAX_LENGTH = 20_000
MAX_TERMS = 2_000
MAX_POWER = 10
MAX_BASIS = 50
MAX_DEPTH = 50

FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos")
} | {"I": np.positive}
# Functions that learn from the data, with the options each takes after its first argument.
LEARNT = {
    "C": ("reference",),
    "center": (),
    "scale": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound", "extrapolation"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
}
# These give several columns or none, so arithmetic on them has no meaning.
_OUTERMOST = ("C", "poly", "bs", "cr", "offset")
OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
# A term in parentheses with a bar in it, whose left side may hold calls.
_BAR = re.compile(r"([+~])\s*\(((?:[^()|]|\((?:[^()]|\([^()]*\))*\))+)(\|\|?)([^()|]+)\)")
_DOT = re.compile(r"(?<![\w.)])\.(?![\w.])")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


@dataclass(frozen=True)
class Node:
    """A checked expression: a column, a constant, or an operator or function of others."""

    kind: str
    value: Any
    arguments: tuple["Node", ...] = ()
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def columns(self) -> list[str]:
        own = [self.value] if self.kind == "column" else []
        return own + [name for argument in self.arguments for name in argument.columns]


@dataclass(frozen=True)
class Formula:
    """Responses and terms by the labels of their factors; the intercept is the empty term.

    ``offsets`` label the factors that are added to the linear predictor as they are.
    """

    responses: list[str]
    terms: list[tuple[str, ...]]
    factors: dict[str, Node]
    offsets: list[str]

    def columns(self, labels: Any) -> list[str]:
        """The columns that these factors read."""
        return list(dict.fromkeys(c for label in labels for c in self.factors[label].columns))


def parse_formula(text: str) -> Formula:
    """Expand a formula into terms, refusing whatever is not on the lists above."""
    if not isinstance(text, str):
        raise SpecificationError(f"A formula is text such as 'y ~ x', not {type(text).__name__}.")
    return _parse(text)


def expand_dot(formula: str, columns: Iterable[Any], used: Collection[str | None]) -> str:
    """The formula with ``.`` written out: every column but the responses and the ``used`` ones."""
    if not isinstance(formula, str):
        return formula
    bare = _masked(formula)
    dots = list(_DOT.finditer(bare, bare.find("~") + 1))
    if not dots or bare.count("~") != 1:
        return formula
    left = parse_formula(formula[: bare.index("~")] + "~ 1")
    taken = {*used, *left.columns(left.responses)}
    names = [name for name in dict.fromkeys(columns) if name not in taken]
    if odd := [name for name in names if not isinstance(name, str) or "`" in name]:
        raise SpecificationError(f"A formula cannot name the column {odd[0]!r}. Rename it.")
    if not names:
        raise SpecificationError(f"The '.' in {formula!r} stands for no column: none is left.")
    plain = (n if n.isidentifier() and not keyword.iskeyword(n) else f"`{n}`" for n in names)
    others = " + ".join(plain)
    for dot in reversed(dots):
        before, after = formula[: dot.start()], formula[dot.end() :]
        alone = before.rstrip()[-1] in "~+" and after.lstrip()[:1] in ("", "+", "-")
        formula = before + (others if alone else f"({others})") + after
    return formula


def _masked(text: str) -> str:
    """The text with letters in place of all that is quoted."""
    return _QUOTED.sub(lambda match: "q" * len(match[0]), text)


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    if len(text) > MAX_LENGTH:
        raise LimitError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    bare = _QUOTED.sub("q", text)
    if bare.count("~") != 1:
        raise SpecificationError(f"The formula {text!r} needs exactly one '~', as in 'y ~ x'.")
    if "{" in bare:
        raise _refusal(text, "Python in braces", "Write arithmetic inside I(...).")
    _refuse_bars(text)
    left, right = _expand(text)
    factors: dict[str, Node] = {}

    def labels(term: Any) -> tuple[str, ...]:
        found = []
        for factor in term.factors:
            method = factor.eval_method.value
            if method == "literal" and factor.expr != "1":
                raise _refusal(text, f"the constant {factor.expr}", "Put odd names in `backticks`.")
            if method != "literal":
                label = factor.expr
                factors[label] = Node("column", label) if method == "lookup" else _check(label)
                found.append(label)
        return tuple(found)

    responses = [labels(term) for term in left]
    if any(len(response) != 1 for response in responses):
        raise SpecificationError(
            f"The left of {text!r} must name a column, or several joined by '+'. "
            "Write arithmetic inside I(...)."
        )
    terms = [labels(term) for term in right]
    offsets = [label for label, node in factors.items() if node.kind == "offset"]
    for label in offsets:
        if [term for term in terms if label in term] != [(label,)]:
            raise _refusal(text, f"{label} other than as a term of its own", "Add it with '+'.")
        factors[label] = factors[label].arguments[0]
    terms = [term for term in terms if not set(term) & set(offsets)]
    return Formula([r[0] for r in responses], terms, factors, offsets)


def _refuse_bars(text: str) -> None:
    """Answer lme4's (1 + x | area) with the formula and the effects that say the same."""
    bare = _masked(text)
    effects: list[str] = []
    rest = text
    for bar in reversed(list(_BAR.finditer(bare))):
        if bare.count("(", 0, bar.start()) > bare.count(")", 0, bar.start()):
            continue
        columns, groups = (text[slice(*bar.span(k))].strip() for k in (2, 4))
        effects[:0] = [
            effect
            for on in _groupings(groups)
            for effect in _bar_effects(columns, on, correlated=bar[3] == "|")
        ]
        rest = rest[: bar.start()] + bar[1].strip("+") + rest[bar.end() :]
    if effects:
        left, _, right = rest.partition("~")
        rest = f"{left.strip()} ~ {' '.join(right.split()).lstrip('+ ') or 1}"
        raise SpecificationError(
            f"Random effects go in effects=, not in the formula. Write the formula as {rest!r}, "
            f"and give effects=[{', '.join(effects)}]."
        )


def _groupings(text: str) -> list[str]:
    """An effect for each grouping that a/b or a:b stands for."""
    found, outer = [], ""
    for nested in text.split("/"):
        for name in nested.split(":"):
            own = f"sae.IID(on={name.strip(' `')!r})"
            outer = f"sae.Interaction({outer}, {own})" if outer else own
        found.append(outer)
    return found


def _bar_effects(columns: str, effect: str, correlated: bool) -> list[str]:
    parsed = _parse(f"~ {columns}")
    intercept = () in parsed.terms
    slopes = [
        ":".join(f"`{k}`" if _needs_quotes(k, parsed) else k for k in term)
        for term in parsed.terms
        if term
    ]
    if correlated and slopes:
        return [f"sae.Varying({' + '.join([str(int(intercept)), *slopes])!r}, {effect})"]
    return [effect] * intercept + [f"sae.Varying({'0 + ' + s!r}, {effect})" for s in slopes]


def _needs_quotes(label: str, parsed: Formula) -> bool:
    return parsed.factors[label].kind == "column" and not label.isidentifier()


def _expand(text: str) -> tuple[Any, Any]:
    import formulaic
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        _count_terms(DefaultFormulaParser().get_ast(text), text)
        parsed: Any = formulaic.Formula(text)
    except SAEError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = str(error).partition("\n")[0]
        raise SpecificationError(
            f"Cannot read the formula {text[:200]!r}: {reason} Put column names that hold spaces "
            "or signs in `backticks`."
        ) from None
    return (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ([], parsed)


def _count_terms(node: Any, text: str) -> int:
    """An upper bound on the work of expanding, found without expanding."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    if symbol == "|":
        raise _refusal(text, "'|'", "Give random effects in effects=, such as IID(on='region').")
    if symbol == ".":
        raise _refusal(text, "'.'", "Only a model's main formula takes it. Name the covariates.")
    if symbol == "~" and any(getattr(side, "operator", None) for side in node.args[:-1]):
        _require_sum(node.args[0], text)
    counts = [_count_terms(argument, text) for argument in node.args]
    count, most = sum(counts), MAX_TERMS
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdecimal() or int(power) > MAX_POWER:
            raise _refusal(text, "this power", f"Use a whole number up to {MAX_POWER}.")
        if counts[0] == 1:
            raise _refusal(text, "a power of one term", "For a square, write I(x ** 2).")
        count, most = counts[0] ** int(power), 20 * MAX_TERMS
    elif symbol == ":":
        count = counts[0] * counts[1]
    elif symbol == "*":
        count += counts[0] * counts[1]
    if count > most:
        raise LimitError(f"The formula expands to more than {MAX_TERMS:,} terms. Simplify it.")
    return min(count, MAX_TERMS // 2) if most > MAX_TERMS else count


def _require_sum(node: Any, text: str) -> None:
    # As term algebra, 'y - z ~ x' would silently model y.
    if hasattr(node, "operator"):
        if node.operator.symbol != "+":
            raise _refusal(text, "arithmetic left of '~'", "Write it inside I(...).")
        for argument in node.args:
            _require_sum(argument, text)


def _refusal(text: str, what: str, advice: str = "") -> SpecificationError:
    advice = advice or "Use columns, arithmetic, comparisons and the listed functions."
    return SpecificationError(f"In a formula, {what} is not allowed: {text[:200]!r}. {advice}")


def _check(label: str) -> Node:
    """Translate a factor's Python syntax into nodes; whatever has no node is refused."""
    quoted: dict[str, str] = {}
    prefix = "quoted"
    while prefix in unicodedata.normalize("NFKC", label):
        prefix += "_"

    def stand_in(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        name = f"{prefix}{len(quoted)}"
        quoted[name] = match[0][1:-1]
        return name

    def literal(node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() | int() | float() as value):
                if isinstance(value, int) and abs(value) > 10**18:
                    raise _refusal(label, "so long a number")
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float()) as number):
                return -literal(number)
            case ast.List(items) | ast.Tuple(items) if len(items) <= MAX_BASIS:
                return tuple(literal(item) for item in items)
        raise _refusal(label, f"{ast.unparse(node)!r} in place of a constant")

    def call(node: ast.Call, depth: int) -> Node:
        name = ast.unparse(node.func)
        if name.startswith(("np.", "numpy.")) and name.partition(".")[2] in FUNCTIONS:
            name = name.partition(".")[2]
        if name in ("s", "te", "ti"):
            raise _refusal(label, f"{name}()", "Give a smooth in effects=, as sae.Smooth('x').")
        if name not in (known := [*FUNCTIONS, *LEARNT, "offset"]):
            raise _refusal(label, f"the function {name!r}", suggestion(name, known))
        if name in _OUTERMOST and depth:
            raise _refusal(label, f"{name}() inside another expression", "Join terms with ':'.")
        allowed = LEARNT.get(name, ())
        given = [*zip(allowed, node.args[1:], strict=False)]
        given += [(str(keyword.arg), keyword.value) for keyword in node.keywords]
        if not 1 <= len(node.args) <= 1 + len(allowed) or {k for k, _ in given} - set(allowed):
            usage = ", ".join(["x", *(f"{option}=" for option in allowed)])
            raise _refusal(label, "this list of arguments", f"Write {name}({usage}).")
        options = {key: literal(value) for key, value in given}
        for key, most in (("df", MAX_BASIS), ("degree", MAX_POWER)):
            if key in options and options[key] not in range(1, most + 1):
                raise _refusal(label, f"this {key}", f"Use a whole number from 1 to {most}.")
        if isinstance(knots := options.get("knots"), tuple):
            if len(set(knots)) < len(knots) and name == "cr":
                raise _refusal(label, "a repeated knot", "Give each knot once.")
            if not all(isinstance(knot, int | float) for knot in knots):
                raise _refusal(label, "a knot that is no number", "Write knots=[3, 5, 7].")
            options["knots"] = tuple(sorted(knots))
        kind = "offset" if name == "offset" else "function"
        return Node(kind, name, (visit(node.args[0], depth + 1),), tuple(options.items()))

    def visit(node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise LimitError(f"A term of the formula is nested more than {MAX_DEPTH} deep.")
        match node:
            case ast.Name(name) if not name.startswith("__"):
                return Node("column", quoted.get(name, name))
            case ast.Constant(int() | float()):
                return Node("constant", literal(node))
            case ast.Call():
                return call(node, depth)
            case ast.BinOp(op=ast.BitXor()):
                raise _refusal(label, "'^'", "Write powers with '**'.")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in OPERATORS
            ):
                texts = isinstance(op, ast.Eq | ast.NotEq)
                sides = tuple(
                    Node("constant", literal(side))
                    if texts and isinstance(side, ast.Constant)
                    else visit(side, depth + 1)
                    for side in (left, right)
                )
                huge = sides[1].kind == "constant" and not texts and sides[1].value > MAX_POWER
                if isinstance(op, ast.Pow) and huge:
                    raise _refusal(label, f"a power above {MAX_POWER}")
                return Node("operator", OPERATORS[type(op)], sides)
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return Node("operator", OPERATORS[type(sign)], (visit(operand, depth + 1),))
            case ast.Attribute():
                raise _refusal(label, "attribute access", "Put names with dots in `backticks`.")
            case ast.Compare(ops=[_, _, *_]):
                raise _refusal(label, "a chain of comparisons", "Write I((x > 1) & (x < 5)).")
        raise _refusal(label, repr(ast.unparse(node)))

    try:
        tree = ast.parse(_QUOTED.sub(stand_in, label).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        raise SpecificationError(f"Cannot read the term {label[:200]!r} of the formula.") from None
    return visit(tree.body, 0)
