"""Excel workbooks."""

import datetime
import io
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_sae.data.ids import PADDING
from bayes_sae.data.marks import MISSING
from bayes_sae.data.reading import layout, notes
from bayes_sae.data.reading.decoding import members
from bayes_sae.data.reading.grid import choose_columns, typed_tables
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, LimitError, listing, suggestion

MAX_CELLS = 50_000_000
# An old workbook is held in memory whole, at many times its size.
MAX_OLD_BYTES = 256 * 2**20
# Sheets of these names, after the data, are not another table.
_ABOUT = re.compile(
    r"read ?me|(foot)?notes?|about|info(rmation)?|meta ?data|sources?|legend|definitions|codebook",
    re.IGNORECASE,
)
_LAST_DAY = 2_957_004  # The end of the year 9999, counted from 1904.


def read_excel(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """One sheet, under the same rules as a text file; cells that are numbers stay exact."""
    with path.open("rb") as file:
        load = _load if file.read(2) == b"PK" else _load_old
    title, cells = load(path, options.sheet)
    origin = f"sheet {title!r} of {str(path)!r}"
    rows = [[_text(value, options.decimal) for value in row] for row in cells]
    head = [row or [""] for row in rows[: layout.HEAD_ROWS + max(options.header, default=0)]]
    header, below = layout.find_header(head, list(range(1, len(head) + 1)), options, origin)
    body = [k for k in range(below, len(rows)) if any(rows[k])]
    footer = options.footer
    if footer is None:
        tail = [rows[k] for k in body[-notes.TAIL_ROWS :]]
        span = max(map(len, tail), default=0)
        tail = [[*row, *[""] * (span - len(row))] for row in tail]
        footer = len(tail) - notes.notes_start(tail)
        notes.report_notes(tail, len(tail) - footer, origin)
    body = body[: max(len(body) - footer, 0)]
    table = [header, *(rows[k] for k in body)]
    width = max(map(len, table))
    if width * len(table) > MAX_CELLS:
        raise _too_large(path)
    used = [j for j in range(width) if any(j < len(row) and row[j] for row in table)]
    if not used:
        raise DataError(f"There is no table in {origin}: it is empty.")
    every = layout.column_names(header, width)
    names = [every[j] for j in used]
    text = choose_columns(names, options, origin)[1]
    block = []
    for position, j in enumerate(used):
        values = [cells[k][j] if j < len(cells[k]) else None for k in body]
        kinds = {type(value) for value in values} - {type(None)}
        if position in text:
            block.append(pa.array(["" if v is None else str(v) for v in values], pa.string()))
        elif kinds in ({int}, {float}, {int, float}):
            block.append(pa.array(values, from_pandas=True))
        elif (moments := _moments(values, options.missing.of(names[position]))) is not None:
            block.append(moments)
        else:
            block.append(pa.array([_text(v, options.decimal) for v in values], pa.string()))
    yield from typed_tables([(block, True)], names, options, origin)


def _moments(values: list[Any], missing: list[str]) -> Any:
    """A column of dates, times of day or durations, with its gaps; None for any other."""
    gaps = {"", *MISSING, *map(str.lower, missing)}
    values = [None if isinstance(v, str) and v.strip().lower() in gaps else v for v in values]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds and kinds <= {datetime.datetime, datetime.date}:
        return pa.array([v and pd.Timestamp(v) for v in values], pa.timestamp("us"))
    return pa.array(values) if kinds in ({datetime.time}, {datetime.timedelta}) else None


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a true 5.573 from looking like thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")
    return "" if value is None else str(value).strip(PADDING)


def _load(path: Path, wanted: str | int | None) -> tuple[str, list[list[Any]]]:
    import openpyxl

    members(path)
    rows, size = [], 0
    blanks: set[str] = set()
    with path.open("rb") as file:
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            sheet = sheets[_title(sheets, _is_used, wanted, path)]
            for row in _rows(sheet):
                size += len(row) + 1
                if size > MAX_CELLS:
                    raise _too_large(path)
                rows.append([_shown(cell.value, cell.number_format) for cell in row])
                unset = (cell for cell in row if cell.value is None and cell.data_type == "n")
                blanks.update(cell.coordinate for cell in unset if hasattr(cell, "coordinate"))
        if blanks:
            with closing(openpyxl.load_workbook(file, read_only=True)) as book:
                _require_computed(book[sheet.title], blanks, path)
    return sheet.title, rows


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs record too few rows, and the rest would be lost
    return sheet.iter_rows()


def _is_used(sheet: Any) -> bool:
    cells = (cell for row in _rows(sheet) for cell in row)
    return sheet.sheet_state == "visible" and any(cell.value is not None for cell in cells)


def _load_old(path: Path, wanted: str | int | None) -> tuple[str, list[list[Any]]]:
    """A workbook of Excel 2003 or earlier."""
    import xlrd

    if path.stat().st_size > MAX_OLD_BYTES:
        raise LimitError(f"{str(path)!r} is over {MAX_OLD_BYTES // 2**20} MB. Save it as CSV.")
    quiet = io.StringIO()  # xlrd prints remarks on sound files too
    with xlrd.open_workbook(path, quiet, formatting_info=True, ragged_rows=True) as book:
        sheets = {sheet.name: sheet for sheet in book.sheets()}
        title = _title(sheets, _is_used_old, wanted, path)
        formats = [book.format_map.get(style.format_key) for style in book.xf_list]

        def value(cell: Any) -> Any:
            known = cell.xf_index < len(formats) and formats[cell.xf_index]
            shape = (known and known.format_str) or ""
            if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
                if shape.lower().startswith(("[h", "[m", "[s")):
                    return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
            if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
                whole = cell.value.is_integer() and abs(cell.value) < 2**53
                return _shown(int(cell.value) if whole else cell.value, shape)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None

        return title, [[value(cell) for cell in row] for row in sheets[title].get_rows()]


def _is_used_old(sheet: Any) -> bool:
    return not sheet.visibility and any(cell.value != "" for row in sheet for cell in row)


def _shown(value: Any, number_format: str | None) -> Any:
    """A code typed as 1001 but shown as 01001 is what the user sees."""
    if type(value) is int and number_format and re.fullmatch("0{2,}", number_format):
        return str(value).zfill(len(number_format))
    return value


def _require_computed(sheet: Any, blanks: set[str], path: Path) -> None:
    cells = (cell for row in _rows(sheet) for cell in row if cell.data_type == "f")
    if pending := [cell.coordinate for cell in cells if cell.coordinate in blanks]:
        raise DataError(
            f"Cells {listing(pending)} of {str(path)!r} hold formulas that were never computed. "
            "Open the workbook in a spreadsheet program and save it."
        )


def _title(
    sheets: dict[str, Any], is_used: Callable[[Any], bool], wanted: str | int | None, path: Path
) -> str:
    if wanted is None:
        used = [title for title, sheet in sheets.items() if is_used(sheet)]
        tables = [title for title in used if not _ABOUT.fullmatch(title.strip())]
        if len(used) > 1 and tables != used[:1]:
            raise DataError(f"{str(path)!r} has sheets {listing(used)}. Choose one with sheet=.")
        return [*used, *sheets][0]
    for title in sheets:
        if title.strip().casefold() == str(wanted).strip().casefold():
            return title
    if isinstance(wanted, int) and 1 <= wanted <= len(sheets):
        return list(sheets)[wanted - 1]
    raise DataError(f"{str(path)!r} has no sheet {wanted!r}. {suggestion(wanted, sheets)}")


def _too_large(path: Path) -> LimitError:
    return LimitError(f"{str(path)!r} spans over {MAX_CELLS:,} cells. Save the table as CSV.")
