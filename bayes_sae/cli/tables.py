"""The tables and files that a model file names."""

import re
import tempfile
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae import datasets
from bayes_sae.census.source import OWN_NAMES
from bayes_sae.cli.arguments import arguments, blamed, parameters, shown, typed
from bayes_sae.cli.model_file import ModelFile
from bayes_sae.data.columns import require_columns
from bayes_sae.data.reading import as_table, match_columns, read_table
from bayes_sae.datasets.examples import EXAMPLES
from bayes_sae.errors import DataError, SAEError, SpecificationError, choose

_EXAMPLE = "example:"
_READING = parameters(read_table, ["path"])
_SYNTHETIC_SIZES = {"records": 200_000, "areas": 100, "coefficients": 8}
# The areas' true effects are left out, as no real table has them.
_SYNTHETIC: dict[str, Callable[[Any], Any]] = {
    "synthetic_survey": lambda made: made.survey,
    "synthetic_census": lambda made: made.census,
    "synthetic_areas": lambda made: made.shapes.drop(columns=["n", "effect", "residual_sd"]),
}


class Tables:
    """Reads what a model file names, and remembers which files those were.

    A table is named by its path, or by ``{table = path, area = its id column, ...options}``.
    """

    def __init__(self, file: ModelFile, folder: Path) -> None:
        if "area" not in file.data:
            arguments(file.data, _READING, "[data]", also=["table", "area", "shapes"])
            raise SpecificationError("[data] needs the key 'area': the column of area ids.")
        self.area: str = typed(file.data["area"], str, "[data] area")
        self.files: list[Path] = []
        self._folder, self._names, self.sizes = folder, file.names(), file.synthetic or {}
        self._reads_all = file.reads_all
        self._scratch: tempfile.TemporaryDirectory[str] | None = None

    @property
    def synthetic(self) -> bool:
        """Whether any table so far was synthetic."""
        return self._scratch is not None

    def close(self) -> None:
        """Remove the synthetic census."""
        if self._scratch is not None:
            self._scratch.cleanup()

    def read(
        self,
        given: Any,
        where: str,
        *,
        area: str | None = None,
        also: Collection[str] = (),
        only_named: bool = False,
        text: Collection[str] = (),
    ) -> pd.DataFrame:
        """A table, with headers spelt as in the model file and its own id column as ``area``.

        With ``only_named``, a doubt about a column that the file never names is no obstacle.
        """
        name, own, options = self._parts(given, where, ["area", *also])
        area = area or self.area
        source = self._source(name, where, options)
        if text:
            options["text"] = [*text, *np.ravel(options.get("text", []))]
        if only_named and not self._reads_all:
            options["needed"] = [own or area, *self._names]
        with blamed(where):
            table = source if isinstance(source, pd.DataFrame) else _read(source, options, given)
            if own is None or own == area:
                return match_columns(table, [area, *self._names])
            table = match_columns(table, [own, *(n for n in self._names if n != area)])
            require_columns(table, own, what=repr(name))
            return table.drop(columns=area, errors="ignore").rename(columns={own: area})

    def matrix(self, given: Any, where: str) -> pd.DataFrame:
        """A square table, with ids in its header and in its first column."""
        table = self.read(given, where)
        return table.set_index(table.columns[0])

    def census(self, given: Any, where: str) -> dict[str, Any]:
        """The arguments ``census`` and ``read_options``. A file is left to be streamed."""
        name, own, options = self._parts(given, where, ["area"])
        if "columns" in options:
            raise SpecificationError(f"{where} takes no 'columns': only those in use are read.")
        census = self._source(name, where, options)
        if own not in (None, self.area):
            if isinstance(census, pd.DataFrame):
                return {"census": self.read(given, where)}
            options[OWN_NAMES] = {self.area: own}
        return {"census": census} | ({"read_options": options} if options else {})

    def path(self, name: Any, where: str) -> Path:
        """A path as the model file gives it, which is relative to that file."""
        if re.search(r"[\x00-\x1f]", typed(name, str, where)):
            raise SpecificationError(
                f"{where} is {shown(name)}, where the backslash was read as an escape. Write "
                "paths with /, which works on Windows too."
            )
        if not name.strip():
            raise SpecificationError(f"{where} is empty. Give the path of a file.")
        path = self._folder / Path(name.replace("\\", "/")).expanduser()
        if path not in self.files:
            self.files.append(path)
        return path

    def _parts(self, given: Any, where: str, also: list[str]) -> tuple[str, Any, dict[str, Any]]:
        if isinstance(typed(given, str | dict, where), str):
            return given, None, {}
        options = arguments(given, _READING, where, also=["table", *also])
        if "table" not in given:
            raise SpecificationError(f"{where} needs the key 'table': the path of the file.")
        own = typed(given["area"], str, f"{where} area") if "area" in given else None
        return typed(given["table"], str, f"{where} table"), own, options

    def _source(self, name: str, where: str, options: dict[str, Any]) -> Path | pd.DataFrame:
        if not name.startswith(_EXAMPLE):
            return self.path(name, where)
        name = name.removeprefix(_EXAMPLE).strip()
        with blamed(where):
            choose({**EXAMPLES, **_SYNTHETIC}, name, "example")
        if options:
            raise SpecificationError(f"{where}: an example takes no {next(iter(options))!r}.")
        return datasets.load(name) if name in EXAMPLES else _SYNTHETIC[name](self._population)

    @cached_property
    def _population(self) -> Any:
        allowed = parameters(datasets.synthetic_census, ["path"])
        sizes = _SYNTHETIC_SIZES | arguments(self.sizes, allowed, "[synthetic]")
        self._scratch = tempfile.TemporaryDirectory(prefix="bayes-sae-")
        path = Path(self._scratch.name, "synthetic_census.parquet")
        with blamed("[synthetic]"):
            return datasets.synthetic_census(path, **sizes)


def _read(path: Path, options: dict[str, Any], given: Any) -> pd.DataFrame:
    try:
        return as_table(path, **options)
    except SAEError as error:
        option = re.search(rf"\b({'|'.join(_READING)})=", str(error))
        if option is None or not isinstance(given, str):
            raise
        example = f"{{ table = {shown(given)}, {option[1]} = ... }}"
        raise DataError(f"{error} An option goes with its file: {example}.") from None
