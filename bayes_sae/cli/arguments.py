"""From a section of a model file to the arguments of a function.

The keys that a section allows, and their types, are read from the function's signature. So a new
Python argument works in model files at once.
"""

import inspect
import json
import math
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import pandas as pd

from bayes_sae.data.reading import read_table
from bayes_sae.errors import SAEError, SpecificationError, suggestion

Parameters = dict[str, inspect.Parameter]

# What a file can say for arguments that take more in Python.
_LOOSE = {
    "indicators": str | list[str],
    "by": str | list[str] | dict[str, str | list[str]],
    "missing": str | float | list[str | float],
    "poverty_line": float | str | list[float | str] | dict[str, float | str],
    "num": list[int],
    "adj": list[int],
}
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    pd.DataFrame: "the path of a table",
}


def parameters(function: Callable[..., Any], without: Collection[str] = ()) -> Parameters:
    """The named parameters of a function or a class, with their annotations evaluated."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        variable = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if name not in (*without, "self") and not variable and not name.startswith("_"):
            kind = evaluated(parameter.annotation, function)
            found[name] = parameter.replace(
                annotation=_LOOSE.get(name, Any) if kind is Any else kind
            )
    return found


def evaluated(annotation: Any, function: Any) -> Any:
    """An annotation of the function as a type; ``Any`` if it names something not imported."""
    while isinstance(function, partial):
        function = function.func
    if annotation is inspect.Parameter.empty:
        return Any
    holder = SimpleNamespace(__annotations__={"it": annotation})
    try:
        return get_type_hints(holder, vars(sys.modules[function.__module__]))["it"]
    except NameError:
        return Any


def arguments(
    given: Any,
    allowed: Parameters,
    where: str,
    *,
    table: Callable[[Any, str], pd.DataFrame] | None = None,
    special: Mapping[str, Callable[[Any, str], Any]] | None = None,
    also: Collection[str] = (),
) -> dict[str, Any]:
    """Check a section against parameters, and give it as keyword arguments.

    ``table`` reads what is given for a DataFrame, and ``special`` converts the keys that it names.
    Keys in ``also`` are the caller's: they are allowed, and left out of the result.
    """
    special = special or {}
    for key in section(given, where):
        if key not in allowed and key not in also:
            advice = suggestion(key, [*allowed, *also])
            if table and key in parameters(read_table, ["path"]):
                advice = f'A reading option goes with its file: {{ table = "...", {key} = ... }}.'
            raise SpecificationError(f"{where} has no key {key!r}. {advice}")
    found = {}
    for key, parameter in allowed.items():
        place, kind = f"{where} {key}", parameter.annotation
        if key not in given:
            if parameter.default is parameter.empty:
                raise SpecificationError(f"{where} needs the key {key!r}.")
        elif key in special:
            found[key] = special[key](given[key], place)
        elif table and pd.DataFrame in alternatives(kind) and names_table(given[key]):
            found[key] = table(given[key], place)
        else:
            found[key] = typed(given[key], kind, place)
    return found


def section(given: Any, where: str) -> dict[str, Any]:
    """The value, which must be a section or an inline table."""
    return typed(given, dict, where)


def typed(value: Any, kind: Any, where: str) -> Any:
    """The value, which must be of the type."""
    if not _accepts(kind, value):
        wanted = " or ".join(dict.fromkeys(filter(None, map(_described, alternatives(kind)))))
        raise SpecificationError(f"{where} must be {wanted}, not {shown(value)}.")
    return value


def shown(value: Any) -> str:
    """A value much as the file spells it."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else f"{text[:57]}..."


def alternatives(kind: Any) -> list[Any]:
    """The members of a union, without None."""
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else [kind]
    return [member for member in members if member is not NoneType]


@contextmanager
def blamed(where: str) -> Iterator[None]:
    """Say which part of the file an error comes from."""
    try:
        yield
    except SAEError as error:
        raise type(error)(f"{where}: {error}") from None


def names_table(value: Any) -> bool:
    """Whether the value has the form of a table's name."""
    return isinstance(value, str) or (isinstance(value, dict) and "table" in value)


def _accepts(kind: Any, value: Any) -> bool:
    return any(_is(member, value) for member in alternatives(kind))


def _is(kind: Any, value: Any) -> bool:
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is Literal:
        return value in inner
    if origin is tuple and inner and inner[-1] is not Ellipsis:
        fits = isinstance(value, list) and len(value) == len(inner)
        return fits and all(map(_accepts, inner, value))
    if origin in (list, tuple, Sequence):
        return isinstance(value, list) and all(_accepts(inner[0], v) for v in value if inner)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and all(
            _accepts(inner[1], v) for v in value.values() if inner
        )
    if kind is float:
        return type(value) is int or (type(value) is float and not math.isnan(value))
    return kind is Any or type(value) is kind


def _described(kind: Any) -> str:
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is Literal:
        return " or ".join(map(shown, inner))
    if origin is tuple and inner and inner[-1] is not Ellipsis:
        return f"a list of {len(inner)} values"
    if origin in (list, tuple, Sequence):
        return 'a list such as ["a", "b"]' if inner == (str,) else "a list in square brackets"
    if origin in (dict, Mapping):
        return "a table of keys, as in { key = value }"
    return _WORDS.get(kind, "")
