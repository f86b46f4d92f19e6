"""CSV and its relatives, block by block.

Arrow splits a regular block quickly. Any other goes to the standard library's parser, which
copes with more and knows its line numbers.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_sae.data.ids import PADDING
from bayes_sae.data.reading import layout, notes
from bayes_sae.data.reading.cells import trimmed
from bayes_sae.data.reading.decoding import open_text
from bayes_sae.data.reading.grid import typed_tables
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, LimitError, plural

BLOCK = 2**23
MAX_LINE = 2**24


def read_delimited(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """The file's rows: all at once, or a block at a time if ``streamed``."""
    origin = repr(str(path))
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))  # outlines saved as text are long
    with open_text(path, options.encoding, streamed=streamed) as file:
        text = _read(file, origin, options.block or BLOCK)
        parser, names, text = _start(text, path, options, origin)
        blocks: Any = parser.blocks(text, file, options)
        if not streamed:
            columns = zip(*(block for block, _ in blocks), strict=True)
            blocks = [([pa.concat_arrays(list(parts)) for parts in columns], True)]
        yield from typed_tables(blocks, names, options, origin, parser.separator)


def _read(file: IO[str], origin: str, size: int) -> str:
    text, end = file.read(size), file.readline(MAX_LINE)
    if len(end) == MAX_LINE:
        raise LimitError(f"A line of {origin} is over {MAX_LINE:,} characters long.")
    return text + end


def _rows(lines: Any, separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _start(text: str, path: Path, options: Options, origin: str) -> tuple["_Parser", list, str]:
    """Find the separator and the header, and return the text below them."""
    source = io.StringIO(text.removeprefix("\ufeff"))
    head = list(islice(source, layout.HEAD_ROWS + max(options.header, default=0)))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0] if head else "", re.IGNORECASE)
    if declared:
        head[0] = "\n"
    separator = options.separator or (declared[1] if declared else _separator(head, path))
    reader, rows, starts = _rows(head, separator), [], [1]
    for row in reader:
        rows.append([cell.strip(PADDING) for cell in row])
        starts.append(reader.line_num + 1)
    filled = [at for at, row in enumerate(rows) if any(row)]
    end = notes.notes_start([rows[at] for at in filled])
    # Long notes below a short table would outvote its rows.
    table = rows[: filled[end]] if 2 < end < len(filled) and not options.header else rows
    header, below = layout.find_header(table, starts[:-1], options, origin)
    body = [row for row in table[below:] if any(row) and row != ["```"]]
    if not header and not body:
        raise DataError(f"There is no table in {origin}: it is empty.")
    first = header or body[0]
    named = layout.extent(header) if header else max(map(layout.extent, body))
    # A separator may end every row but the header; in some rows only, it means shifted values.
    width = max(len(first), min(map(len, body), default=0))
    parser = _Parser(separator, min(named, len(first)), width, starts[below], origin)
    for at in range(below):
        if starts[at + 1] - starts[at] > 1 or rows[at] == header:
            parser.require_closed(head[starts[at] - 1 : starts[at + 1] - 1], starts[at])
    names = layout.column_names(header, parser.named)
    return parser, names, "".join(head[parser.line - 1 :]) + source.read()


def _separator(head: list[str], path: Path) -> str:
    """The character that splits most lines into the same number of fields."""
    lines = [line for line in head if line.strip()]
    rule = next((at for at, line in enumerate(lines) if line.strip('"\n') == notes.RULE), 0)
    lines = lines[:rule] if rule > 1 and '"' in lines[rule] else lines
    lines = [line for line in lines if not notes.is_note(line.lstrip('"')[:40])] or lines

    def agreement(separator: str) -> float:
        widths = [len(row) for row in _rows(lines, separator)]
        split = Counter(width for width in widths if width > 1)
        # Counting every line that is split at all keeps a ragged row from hiding the separator.
        return (max(split.values()) + split.total()) / (2 * len(widths)) if split else 0

    # Commas come last because they also occur inside names and numbers.
    best = max("\t;|,", key=agreement)
    if agreement(best) > 0.3:
        return best
    return " " if path.suffix.lower() in (".txt", ".dat") and agreement(" ") > 0.9 else ","


@dataclass
class _Parser:
    separator: str
    named: int
    width: int
    line: int
    origin: str

    def blocks(self, text: str, file: IO[str], options: Options) -> Iterator[tuple[list, bool]]:
        """Columns of text for each block of rows, and whether it is the last; no blank rows."""
        last, size = False, options.block or BLOCK
        while not last:
            following = _read(file, self.origin, size)
            last = len(following) < size
            if last:
                text, following = self._without_footer(text + following, options.footer), ""
            columns, rest = self._split_regular(text), ""
            if columns is None:
                columns, rest = self._split_any(text, last)
            yield columns, last
            text = rest + following

    def _without_footer(self, text: str, footer: int | None) -> str:
        padding = PADDING + self.separator + "\x1a"
        blank = text.count("\n", len(text.rstrip(padding)))
        lines = text.rsplit("\n", blank + 2 * (footer or 0) + notes.TAIL_ROWS)
        filled = [at for at, line in enumerate(lines) if line.strip(padding) not in ("", "```")]
        if footer is None:
            footer = self._notes([lines[at] for at in filled if "\n" not in lines[at]])
        kept = filled[: max(len(filled) - footer, 0)]
        return "\n".join(lines[: kept[-1] + 1]) + "\n" if kept else ""

    def _notes(self, lines: list[str]) -> int:
        """How many of the last lines are notes."""
        rows = [next(_rows([line], self.separator)) for line in lines]
        rows = [[cell.strip(PADDING) for cell in row] for row in rows]
        lines = [line for line, row in zip(lines, rows, strict=True) if any(row)]
        filled = [at for at, row in enumerate(rows) if any(row)]
        start = notes.notes_start([rows[at] for at in filled])
        # A line may also be the end of a cell that holds line breaks.
        if "".join(lines[start:]).count('"') % 2 or "".join(lines[:start][-1:]).count('"') % 2:
            return 0
        notes.report_notes([rows[at] for at in filled], start, self.origin)
        return len(rows) - filled[start] if start < len(filled) else 0

    def _split_regular(self, text: str) -> list[Any] | None:
        quoted = '"' in text
        if quoted and (text.count('"') % 2 or f'{self.separator} "' in text or '\n "' in text):
            return None
        if self.separator == " " or not self.separator.isascii():
            return None
        names = [str(at) for at in range(self.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**28),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        beyond = any(trimmed(cells).null_count < len(cells) for cells in columns[self.named :])
        if beyond or table.num_rows != text.count("\n"):
            return None
        self.line += table.num_rows
        blank = None
        for cells in columns:
            empty = pc.is_null(trimmed(cells))
            blank = empty if blank is None else pc.and_(blank, empty)
            if not pc.any(blank).as_py():
                return columns[: self.named]
        return [cells.filter(pc.invert(blank)) for cells in columns[: self.named]]

    def _split_any(self, text: str, last: bool) -> tuple[list[Any], str]:
        lines = list(io.StringIO(text))
        reader, rows, done = _rows(lines, self.separator), [], 0
        try:
            for row in reader:
                if reader.line_num == len(lines) and not last:
                    break  # this row may go on in the next block
                if reader.line_num > done + 1 or reader.line_num == len(lines):
                    self.require_closed(lines[done : reader.line_num], self.line + done)
                if "".join(row).strip(PADDING):
                    self._require_width(row, self.line + done)
                    rows.append(row[: self.named])
                done = reader.line_num
        except csv.Error:
            raise self._unclosed(self.line + done) from None
        self.line += done
        columns = zip(*rows, strict=True) if rows else [()] * self.named
        return [pa.array(cells, pa.string()) for cells in columns], "".join(lines[done:])

    def require_closed(self, lines: list[str], line: int) -> None:
        """A stray quotation mark would silently swallow the rows after it."""
        record = re.sub(f'" +(?=[{re.escape(self.separator)}\n])', '"', "".join(lines))
        try:
            list(_rows(io.StringIO(record), self.separator, strict=True))
        except csv.Error:
            raise self._unclosed(line) from None

    def _unclosed(self, line: int) -> DataError:
        return DataError(
            f"Line {line:,} of {self.origin} opens a quotation mark that is not properly closed. "
            "Close it or remove it."
        )

    def _require_width(self, row: list[str], line: int) -> None:
        beyond = "".join(row[self.named :]).strip(PADDING)
        if self.named <= len(row) <= self.width + (self.separator == " ") and not beyond:
            return
        advice = (
            f"Put values that hold {self.separator!r} in quotation marks, and name every column"
            if len(row) > self.named
            else "Complete the row, or leave out notes below the table with footer="
        )
        raise DataError(
            f"Line {line:,} of {self.origin} has {plural(len(row), 'field')}, but the header has "
            f"{self.named}: {self.separator.join(row)[:80]!r}. {advice}; separator= and header= "
            "say how the file is laid out."
        )
