"""Reading a model file: its text, its syntax and its sections."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from bayes_sae.cli.arguments import shown
from bayes_sae.data.formula import expand_dot, parse_formula
from bayes_sae.data.reading import read_text
from bayes_sae.errors import SAEError, SpecificationError, suggestion

Section = dict[str, Any]

# Likely causes of a syntax error, by what its line holds.
_SLIPS = {
    r"[“”‘’„«»]": "Use straight quotes (\"), not a word processor's curly ones.",
    r'"[^"]*\\': "In double quotes a backslash starts an escape: write paths with /.",
    r"[\u00a0\u200b-\u200f\u202f\ufeff]": "It holds an invisible character: type it again.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and no comma.",
    r"=\s*\[?\s*(?!true|false)[^\W\d]": 'Text needs quotes, as in area = "district".',
    r"^\s*(;|//)": "A comment starts with #.",
    r"^\s*\w+\s*:": "Write key = value.",
}
_MISPLACED = {
    "priors": "Priors go in [model.priors].",
    "effects": 'Effects go in [model], as in effects = ["bym2"].',
    "census": 'The census goes in [estimates], as in census = "census.parquet".',
    "shapes": 'Shapes go in [data], as in shapes = "districts.gpkg".',
}
# Keys whose values are never the names of columns.
_NOT_COLUMNS = {"table", "kind", "method", "family", "name", "distribution", "missing", "title"}
_ANY = "any_other_column"


class ModelFile(BaseModel):
    """The sections. What each may hold is decided by the function that it feeds."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    title: str | None = None
    data: Section
    synthetic: Section | None = None
    neighbours: Section | None = None
    survey: Section | None = None
    model: Section
    fit: Section = {}
    estimates: Section = {}
    benchmark: Section | None = None
    aggregate: Section = {}
    standardise: Section | None = None
    contrast: Section = {}
    annual_change: Section | None = None
    predict: Section | None = None

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        """From a file, however an editor saved it."""
        text = read_text(path)
        try:
            return cls.model_validate(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise SpecificationError(_syntax(error, text, path)) from None
        except ValidationError as error:
            raise SpecificationError(_frame(error, path)) from None

    @property
    def reads_all(self) -> bool:
        """Whether the formula has a dot, and so uses columns that the file does not name."""
        formula = self.model.get("formula")
        with suppress(SAEError):
            return expand_dot(formula, [_ANY], []) != formula  # type: ignore[arg-type]
        return False

    def names(self) -> list[str]:
        """Every word that may name a column, so that headers can be matched in any case."""
        return list(dict.fromkeys(_words(self.model_dump())))


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if isinstance(formula := value.get("formula"), str) and "~" not in formula:
            yield from _words(f"~ {formula}")
        yield from _words([item for key, item in value.items() if key not in _NOT_COLUMNS])
    elif isinstance(value, list):
        for item in value:
            yield from _words(item)
    elif isinstance(value, str) and "~" in value:
        with suppress(SAEError):  # The model reports a bad formula.
            parsed = parse_formula(expand_dot(value, [_ANY], []))
            yield from (name for name in parsed.columns(parsed.factors) if name != _ANY)
    elif isinstance(value, str) and any(map(str.isalnum, value)):
        yield value


def _syntax(error: tomllib.TOMLDecodeError, text: str, path: Path) -> str:
    message = f"{str(path)!r} is not valid TOML: {error}."
    if not (place := re.search(r"at line (\d+)", str(error))):
        return f"{message} Look for a quote or a bracket that is never closed."
    line = text.split("\n")[int(place[1]) - 1]
    advice = next((advice for slip, advice in _SLIPS.items() if re.search(slip, line)), "")
    if "twice" in str(error) or "overwrite" in str(error):
        advice = "Give each section and each key once."
    return f"{message} {advice}".strip() + f"\n    {line.strip()[:200]}"


def _frame(error: ValidationError, path: Path) -> str:
    # A misspelt section is also a missing one, and the first is the better clue.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    name, value = str(problem["loc"][0]), problem["input"]
    if problem["type"] == "missing":
        return f"{str(path)!r} needs a [{name}] section. `bayes-sae new` writes a starter."
    if problem["type"] != "extra_forbidden":
        wanted = "text in quotes" if name == "title" else f"a section, headed [{name}]"
        return f"{name!r} must be {wanted}, not {shown(value)}."
    if not isinstance(value, dict | list):
        return f"The key {name!r} comes before any section. Put it below a heading such as [data]."
    advice = _MISPLACED.get(name) or suggestion(name, ModelFile.model_fields)
    return f"A model file has no section [{name}]. {advice}"
