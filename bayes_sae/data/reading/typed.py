"""What the formats that record each column's type share, and the plainest of them, Parquet."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_sae.data.ids import id_keys
from bayes_sae.data.reading.cells import words
from bayes_sae.data.reading.codes import warn_of_codes, without_declared
from bayes_sae.data.reading.grid import choose_columns
from bayes_sae.data.reading.labels import Labels
from bayes_sae.data.reading.names import tidy
from bayes_sae.data.reading.options import Options
from bayes_sae.data.reading.totals import Totals

BLOCK_ROWS = 2**16
# A larger table of this kind holds records, not an agency's figures with their totals.
_MOST_CELLS_WITH_TOTALS = 2_000_000


def read_parquet(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """Parquet, or GeoParquet with its shapes."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        schema = file.schema_arrow
        if b"geo" in (schema.metadata or {}) and not streamed:
            import geopandas

            table = geopandas.read_parquet(path)
            table = table.reset_index(drop=not any(table.index.names))
            yield Cleaner(path, options, table.columns).clean(table, whole=True)
            return
        counted = range_columns(file)
        stored = [name for name in schema.names if not name.startswith("__index_level_")]
        cleaner = Cleaner(path, options, [*stored, *counted])
        names = [name for name in cleaner.stored if name not in counted]
        pieces = file.iter_batches(BLOCK_ROWS, columns=names) if streamed else [file.read(names)]
        start = 0
        for piece in pieces:
            table = piece.to_pandas(ignore_metadata=True).reindex(range(piece.num_rows))
            for name, values in counted.items():
                table[name] = values[start : start + piece.num_rows]
            start += piece.num_rows
            yield cleaner.clean(table, whole=not streamed)


def range_columns(file: Any) -> dict[str, range]:
    """Consecutive ids in a named index, of which pandas stores only the ends in Parquet."""
    schema, found = file.schema_arrow, {}
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == file.metadata.num_rows:  # or the file is a part of the table
                found[str(index["name"])] = values
    return found


class Cleaner:
    """Tidies the names and text of one file's tables, but leaves the types that it declares."""

    def __init__(
        self,
        path: Path,
        options: Options,
        names: Iterable[Any],
        *,
        labels: Mapping[str, Mapping[Any, str]] | None = None,
        ordered: bool = False,
        decode: Callable[[Any], Any] | None = None,
    ) -> None:
        self.options, self.origin, self.decode = options, repr(str(path)), decode
        names = list(names)
        tidied = [tidy(str(name)) for name in names]
        wanted, text = choose_columns(tidied, options, self.origin)
        self.wanted = {name: names[at] for name, at in wanted.items()}
        self.stored = [names[at] for at in sorted(wanted.values())]
        self.text = {names[at] for at in text}
        self.labels = Labels(labels or {}, names, options, self.origin, ordered)
        self.told: set[str] = set()

    def clean(self, table: pd.DataFrame, *, whole: bool) -> pd.DataFrame:
        """The wanted columns of the table, or of one of its blocks."""
        geometry = getattr(table, "active_geometry_name", None)
        columns = {
            name: self._column(name, stored, table[stored])
            for name, stored in self.wanted.items()
            if stored != geometry
        }
        result = pd.DataFrame(columns, index=table.index)
        if geometry is not None:
            result = type(table)(result.assign(**{geometry: table[geometry]}), geometry=geometry)
        if whole and result.size <= _MOST_CELLS_WITH_TOTALS:
            totals = Totals(list(columns), self.options, self.origin, typed=True)
            kept = totals.kept([_cells(series) for series in columns.values()], last=True)
            result = result if kept is None else result[kept].reset_index(drop=True)
        warn_of_codes(result, self.options, self.origin, self.told)
        return result

    def _column(self, name: str, stored: Any, series: pd.Series) -> pd.Series:
        index = series.index
        if pd.api.types.infer_dtype(series) == "string":
            series = series.map(self.decode) if self.decode else series
            series = words(pa.array(series, pa.string(), from_pandas=True)).to_pandas()
        elif series.dtype.kind == "i" and series.dtype.itemsize < 8 and not series.hasnans:
            series = series.astype("int64")  # arithmetic on Stata's bytes would overflow
        missing = self.options.missing.of(name)
        if stored in self.text:
            missing = missing[len(self.options.missing.everywhere) :]
        series = without_declared(series.set_axis(index), missing)
        series = self.labels.applied(stored, series, missing)
        if stored in self.text:
            known = series.dropna()
            return pd.Series(id_keys(known, name), known.index).reindex(index)
        return series


def _cells(series: pd.Series) -> Any:
    """Numbers or text as one Arrow array; anything else as gaps."""
    if series.dtype.kind in "iuf":
        return pa.array(series.to_numpy(dtype=float, na_value=float("nan")))
    values = series.astype(object)
    text = pd.api.types.infer_dtype(values) == "string"
    return pa.array(values, pa.string(), from_pandas=True) if text else pa.nulls(len(series))
