"""Reading a census in batches, whatever holds it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_sae.census.folders import census_files
from bayes_sae.data.columns import require_columns
from bayes_sae.data.reading import stream_table
from bayes_sae.data.reading.cells import words
from bayes_sae.data.reading.codes import warn_of_codes, without_declared
from bayes_sae.data.reading.names import fold, locate, tidy
from bayes_sae.data.reading.options import Options
from bayes_sae.data.reading.tables import column_names, is_parquet
from bayes_sae.data.reading.typed import range_columns
from bayes_sae.errors import DataError, SpecificationError, collected_warnings

# The reading option by which a model file gives the census's own name for a column.
OWN_NAMES = "own_names"
# How many characters of each file are looked at, to learn which columns hold words.
_GLANCE = 2**16


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of the census, indexed as in the table or numbered as in the file."""

    origin: str
    table: pd.DataFrame

    def __iter__(self) -> Iterator["Batch"]:
        yield self

    @contextmanager
    def blamed(self) -> Iterator[pd.DataFrame]:
        """Yield the rows, and name their file in any complaint about them."""
        try:
            yield self.table
        except DataError as error:
            raise DataError(f"In {self.origin}: {error}") from None


@dataclass(frozen=True, eq=False)
class _Parquet:
    """Row groups of a file, not yet read, so that a worker can read them for itself."""

    path: Path
    columns: dict[str, str]  # The file's name for each.
    constants: dict[str, Any]
    batch_rows: int
    options: Options
    told: set[str] = field(default_factory=set)
    groups: range | None = None
    first_row: int = 0

    @contextmanager
    def _opened(self, dictionaries: list[str] | None = None) -> Iterator[Any]:
        import pyarrow.parquet as pq

        try:
            with pq.ParquetFile(
                self.path,
                read_dictionary=dictionaries,
                buffer_size=2**18,
                pre_buffer=False,
                page_checksum_verification=True,
            ) as file:
                yield file
        except FileNotFoundError as error:
            raise DataError(
                f"The census file {str(self.path)!r} cannot be found. On a cluster, every worker "
                "must see it at that path."
            ) from error
        except (pa.ArrowException, OSError) as error:
            raise DataError(
                f"The census file {str(self.path)!r} is damaged, or is not Parquet ({error}). "
                "Copy or export it again."
            ) from error

    def names(self) -> list[str]:
        """The columns that the file and its folders give."""
        with self._opened() as file:
            own = [*file.schema_arrow.names, *range_columns(file)]
        return [*own, *(name for name in self.constants if fold(name) not in map(fold, own))]

    def __iter__(self) -> Iterator[Batch]:
        origin, start = f"the census file {str(self.path)!r}", self.first_row
        with self._opened() as file:
            schema, counted = file.schema_arrow, range_columns(file)
        names, missing = self.names(), self.options.missing
        missing.attach([*map(tidy, names)], origin)
        places = locate([*map(tidy, names)], list(self.columns.values()), origin)
        found = {k: names[places[name]] for k, name in self.columns.items()}
        stored = {k: name for k, name in found.items() if name in schema.names}
        # Read as dictionaries, text is tidied and matched once for each distinct value.
        texts = [name for name in stored.values() if _is_text(schema.field(name).type)]
        with self._opened(texts) as file:
            for piece in file.iter_batches(self.batch_rows, self.groups, [*{*stored.values()}]):
                table = piece.to_pandas(split_blocks=True, ignore_metadata=True)
                table = table.reindex(pd.RangeIndex(piece.num_rows)) if not stored else table
                table.index = pd.RangeIndex(start, start + piece.num_rows)
                columns = {
                    k: _tidied(table[name], missing.of(tidy(name))) for k, name in stored.items()
                }
                for k, name in found.items():
                    if name in counted:
                        columns[k] = counted[name][start : start + piece.num_rows]
                    elif k not in stored:
                        columns[k] = self.constants[name]
                start += piece.num_rows
                table = pd.DataFrame({k: columns[k] for k in found}, table.index, copy=False)
                warn_of_codes(table, self.options, origin, self.told)
                yield Batch(origin, table)

    def split(self) -> Iterator["_Parquet"]:
        """Runs of row groups that hold at least a batch."""
        with self._opened() as file:
            sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
        first = start = rows = 0
        for stop, size in enumerate(sizes, 1):
            rows += size
            if rows >= self.batch_rows or stop == len(sizes):
                yield replace(
                    self, path=self.path.resolve(), groups=range(first, stop), first_row=start
                )
                first, start, rows = stop, start + rows, 0


class Source:
    """A DataFrame, a file or a folder of files, which can be read any number of times."""

    def __init__(
        self, census: Any, batch_rows: int = 131_072, options: Mapping[str, Any] | None = None
    ) -> None:
        self._batch_rows, self._options = batch_rows, dict(options or {})
        self._own_names = self._options.pop(OWN_NAMES, {})
        Options.of(self._options)
        self._worded: dict[str, bool] = {}
        self._told: set[str] = set()
        self._table = census if isinstance(census, pd.DataFrame) else None
        if self._table is None and not isinstance(census, str | os.PathLike):
            raise SpecificationError(
                "The census must be a DataFrame, or the path of a CSV, Stata, SAS or Parquet "
                f"file or of a folder of them, not a {type(census).__name__}."
            )
        if self._table is not None and self._options:
            raise SpecificationError("read_options are for files, and this census is a DataFrame.")
        self._files = census_files(Path(census).expanduser()) if self._table is None else {}

    def parts(self, columns: Sequence[str], *, remote: bool = False) -> Iterator[Iterable[Batch]]:
        """Pieces of work, each an iterable of batches; ``remote`` leaves Parquet unread."""
        columns = list(dict.fromkeys(columns))
        if self._table is not None:
            require_columns(self._table, columns, what="the census")
            for start in range(0, len(self._table), self._batch_rows):
                yield Batch(
                    "the census", self._table.iloc[start : start + self._batch_rows][columns]
                )
        names = {column: self._own_names.get(column, column) for column in columns}
        kinds = _Kinds()
        for path, constants in self._files.items():
            if is_parquet(path):
                file = self._parquet(path, names)
                yield from file.split() if remote else file
                continue
            worded = self._worded_columns(list(names.values()))
            given = _given(constants, names.values())
            origin = f"the census file {str(path)!r}"
            for table in self._stream(path, list(names.values()), worded=worded):
                kinds.require_alike(table, origin)
                table = table.assign(**given)[list(names.values())]
                yield Batch(origin, table.set_axis(list(names), axis=1))

    def present(self, columns: Sequence[str]) -> list[str]:
        """Those of the columns that the census has, in each of its files."""
        if self._table is not None:
            return [column for column in columns if column in self._table.columns]
        found = list(columns)
        for path, constants in self._files.items():
            if is_parquet(path):
                names = self._parquet(path, {}).names()
            else:
                names = [*column_names(path, **self._file_options(path)), *constants]
            known = set(map(fold, names))
            found = [name for name in found if fold(self._own_names.get(name, name)) in known]
        return found

    def _parquet(self, path: Path, names: dict[str, str]) -> _Parquet:
        options = Options.of(self._options)
        return _Parquet(path, names, self._files[path], self._batch_rows, options, self._told)

    def _file_options(self, path: Path) -> dict[str, Any]:
        """The reading options, without those for a column that the file's folder gives."""
        options = dict(self._options)
        for name in ("missing", "zero"):
            if isinstance(declared := options.get(name), Mapping):
                given = _given(self._files[path], declared)
                options[name] = {k: cells for k, cells in declared.items() if k not in given}
        return options

    def _stream(self, path: Path, columns: list[str], **more: Any) -> Iterator[pd.DataFrame]:
        given = _given(self._files[path], columns)
        stored = [column for column in columns if column not in given]
        options = self._file_options(path) | more
        return stream_table(path, stored, batch_rows=self._batch_rows, **options)

    def _worded_columns(self, columns: list[str]) -> list[str]:
        """The columns that start with words in some file, so that 1.10 is a word in them all."""
        unknown = [column for column in columns if column not in self._worded]
        self._worded |= dict.fromkeys(unknown, False)
        for path in self._files if unknown and len(self._files) > 1 else ():
            # Whatever is amiss is reported when the file is read in earnest.
            with collected_warnings(), suppress(DataError):
                for table in islice(self._stream(path, unknown, block=_GLANCE), 1):
                    self._worded |= {name: True for name in table if _holds_words(table[name])}
        return [column for column in columns if self._worded[column]]


class _Kinds:
    """Refuses a column that is words in one batch and has lost its spelling in another."""

    def __init__(self) -> None:
        self.words: dict[str, str] = {}
        self.numbers: dict[str, str] = {}

    def require_alike(self, table: pd.DataFrame, origin: str) -> None:
        for name in map(str, table.columns):
            column = table[name]
            if name not in self.words and _holds_words(column):
                texts = column.dropna().drop_duplicates()
                odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
                self.words[name] = f"{[*odd[:1], *texts[:1]][0]!r} in {origin}"
            elif name not in self.numbers and column.dtype.kind == "f" and (column % 1).any():
                self.numbers[name] = f"{column[column % 1 > 0].max():g} in {origin}"
            if name in self.words and name in self.numbers:
                raise DataError(
                    f"Column {name!r} holds text, such as {self.words[name]}, and elsewhere only "
                    f"numbers, such as {self.numbers[name]}. If it holds ids, keep their spelling "
                    f"with the reading option text=[{name!r}]. If it holds amounts, correct the "
                    "text, or name it in missing=."
                )


def _holds_words(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string"


def _given(constants: dict[str, Any], columns: Iterable[str]) -> dict[str, Any]:
    """Those of the columns that a file's folders give."""
    folders = {fold(name): value for name, value in constants.items()}
    return {column: folders[fold(column)] for column in columns if fold(column) in folders}


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _tidied(column: pd.Series, missing: list[str]) -> pd.Series:
    """Text and missing values as `read_table` gives them, with numbers left in their own type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        spellings = column.cat.categories
        if pd.api.types.infer_dtype(spellings) == "string":
            codes, distinct = words(pa.array(spellings, pa.string())).to_pandas().factorize()
            if not distinct.equals(spellings):
                codes = np.append(codes, -1)[column.cat.codes]
                column = pd.Series(pd.Categorical.from_codes(codes, distinct), column.index)
    return without_declared(column, missing)
