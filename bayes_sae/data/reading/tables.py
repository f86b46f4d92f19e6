"""The entry points, and the choice of a reader for each file."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayes_sae.data.reading.decoding import existing, members
from bayes_sae.data.reading.delimited import read_delimited
from bayes_sae.data.reading.excel import read_excel
from bayes_sae.data.reading.maps import read_shapes
from bayes_sae.data.reading.options import Cells, Options
from bayes_sae.data.reading.packages import read_portable, read_sas, read_spss, read_stata
from bayes_sae.data.reading.typed import read_parquet
from bayes_sae.errors import DataError, SAEError, SAEWarning, SpecificationError, collected_warnings

_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".zip", ""), read_delimited),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), read_excel),
    ".dta": read_stata,
    **dict.fromkeys((".sav", ".zsav"), read_spss),
    ".por": read_portable,
    **dict.fromkeys((".sas7bdat", ".xpt"), read_sas),
    **dict.fromkeys((".gpkg", ".geojson", ".json", ".shp"), read_shapes),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: str | Sequence[str] = (),
    missing: Cells | Mapping[str, Cells] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | Sequence[int] | None = None,
    footer: int | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
    labels: bool | str | Sequence[str] = False,
    zero: Cells | Mapping[str, Cells] = (),
    totals: Literal["drop", "keep"] | None = None,
) -> pd.DataFrame:
    """Read a table or a map from a file, as people really save them.

    Reads CSV and TSV (gzipped or zipped too), Parquet, Excel, Stata, SPSS, SAS, GeoPackage,
    GeoJSON and Shapefiles. Encodings, separators, titles, notes, totals and number formats are
    recognised; what a file leaves open gets an error or a warning that names the option below
    which settles it.

    Parameters
    ----------
    path
        A local file, whose extension gives its format.
    columns
        Read only these, under these names. They match whatever their case, spaces or underscores.
    text
        Columns to keep as text, such as ids. Only an empty cell is missing in them.
    missing
        Further spellings or codes of a missing value, such as ``["refused", -99]``. A mapping
        gives them by column, as in ``{"height": [9998, 9999]}``; its key ``"*"`` means all.
    encoding
        The code page of a file that is not Unicode, such as ``"cp1256"``.
    separator
        The character between fields.
    decimal, thousands
        The marks in numbers. Either one settles whether ``5,573`` is 5573 or 5.573.
    header
        The line that holds the column names, counted from 1; 0 if there is none. A list, such
        as ``[1, 2]``, gives a header of several lines.
    footer
        How many rows of totals or notes to leave out at the end, not counting blank ones.
    sheet, layer
        The sheet of a workbook (a name, or a number from 1), or the layer of a map.
    labels
        Give value labels in place of codes (Stata, SPSS, SAS): in all columns, or in those named.
    zero
        Marks that stand for 0 among numbers, such as ``"-"``; by column as for ``missing``.
    totals
        Whether rows that look like totals are left out or kept. By default a row is left out
        only if it is called a total and the others add up to it; either way there is a warning.

    Returns
    -------
    DataFrame
        A GeoDataFrame if the file holds shapes.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "areas.csv")
    ...     _ = file.write_text("area;income\\n01001;1.234,5\\n01003;n/a\\n", encoding="utf-16")
    ...     read_table(file)
        area  income
    0  01001  1234.5
    1  01003     NaN
    """
    options = Options(
        columns, text, missing, encoding, separator, decimal, thousands, header, footer, sheet,
        layer, labels, zero, totals,
    )  # fmt: skip
    (table,) = _tables(existing(path), options, streamed=False)
    return table


def as_table(table_or_path: Any, **options: Any) -> pd.DataFrame:
    """A DataFrame as it is, or the table in a file."""
    if isinstance(table_or_path, pd.DataFrame):
        return table_or_path
    (table,) = _tables(existing(table_or_path), Options.of(options), streamed=False)
    return table


def stream_table(
    source: str | os.PathLike[str],
    columns: Sequence[str] | None,
    *,
    batch_rows: int,
    **options: Any,
) -> Iterator[pd.DataFrame]:
    """Batches of at most ``batch_rows`` rows, read as `read_table` would, indexed from 0.

    CSV, Stata, SAS and Parquet are never held whole. A column's type may differ between batches:
    whole numbers in one, codes with leading zeros in the next.
    """
    if batch_rows < 1:
        raise SpecificationError(f"batch_rows must be at least 1, not {batch_rows}.")
    start = 0
    for table in _tables(existing(source), Options.of(options | {"columns": columns}), True):
        table.index = pd.RangeIndex(start, start + len(table))
        start += len(table)
        for first in range(0, len(table), batch_rows):
            yield table.iloc[first : first + batch_rows]


def column_names(source: str | os.PathLike[str], **options: Any) -> list[str]:
    """The names of a file's columns, from its first rows alone where the format allows."""
    settings = Options.of(options | {"columns": [], "block": 2**16})
    with collected_warnings():
        next(_tables(existing(source), settings, True), None)
    return list(settings.found)


def is_parquet(path: Path) -> bool:
    """Whether a file is Parquet, by name or content: the parts of a table have many names."""
    if path.suffix.lower() in (".parquet", ".pq"):
        return True
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15"


def _reader(path: Path) -> Callable[[Path, Options, bool], Iterator[pd.DataFrame]]:
    suffix = path.suffix.lower()
    if is_parquet(path):
        return read_parquet
    if suffix not in _READERS:
        raise DataError(
            f"Cannot read {suffix} files such as {str(path)!r}. Save it as one of "
            f"{', '.join(filter(None, _READERS))}."
        )
    if suffix == ".zip" and any(name.lower().endswith(".shp") for name in members(path)):
        return read_shapes
    if suffix == ".xls":  # Web sites give this ending to text and to pages, for Excel to open.
        with path.open("rb") as file:
            start = file.read(4096)
        marked = start.startswith((b"\xff\xfe", b"\xfe\xff"))
        if start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
            raise DataError(
                f"{str(path)!r} is a web page or XML, not an .xls workbook. Open it in a "
                "spreadsheet program, and save it as .xlsx or CSV."
            )
        if b"\t" in start and (marked or b"\0" not in start):
            return read_delimited
    return _READERS[suffix]


def _tables(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    suffix = path.suffix.lower()
    try:
        yield from _reader(path)(path, options, streamed)
    except (SAEError, SAEWarning, MemoryError):
        raise
    except ImportError as error:
        raise DataError(
            f"Reading {suffix} files needs {error.name}: pip install 'bayes-sae[files]'."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"Cannot read {str(path)!r} as a {suffix} file ({error}). It may be damaged, "
            "protected by a password, or in another format: export it again."
        ) from error
