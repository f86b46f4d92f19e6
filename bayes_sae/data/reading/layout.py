"""Where a table starts on a sheet, and what its header calls the columns."""

import re
from collections import Counter
from collections.abc import Sequence

from bayes_sae.data.marks import MISSING, is_mark
from bayes_sae.data.reading.names import fold, tidy
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, listing, warn

HEAD_ROWS = 200

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,٫٬' \u00a0\u202f]*([eE][-+]?\d+)?")
_YEAR = re.compile(r"(13|14|19|20)\d\d")
_UNIT = re.compile(r"[-–%]?|[(\[]\D*(000)?\D*[)\]]")
# The labels of data.census.gov, and the tags of the Humanitarian Exchange Language.
_CENSUS_BUREAU = re.compile(r"Geography|Geographic Area Name|.+!!.+")
_TAG = re.compile(r"#[a-z]\w*( ?\+\w+)*")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def extent(row: Sequence[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def find_header(
    rows: list[list[str]], lines: list[int], options: Options, origin: str
) -> tuple[list[str], int]:
    """The names in the header, none if there is no header, and the first row below it."""
    if options.header == [0]:
        return [], 0
    for line in options.header:
        if line not in lines or not any(rows[lines.index(line)]):
            raise DataError(f"header={line} names an empty line of {origin}. Lines count from 1.")
    places = [lines.index(line) for line in options.header] or [_first_line(rows, lines, origin)]
    below = places[-1] + 1
    if len(places) == 1 and _holds_labels(rows, lines, places[0], options, origin):
        places.append(below)
        below += 1
    if below < len(rows) and _is_units(rows[below]):
        below += 1
    return _joined([rows[at] for at in places]), below


def _holds_labels(
    rows: list[list[str]], lines: list[int], at: int, options: Options, origin: str
) -> bool:
    """Whether the row below the names is a second header row."""
    if at + 1 >= len(rows) or not any(rows[at + 1]) or _is_units(rows[at + 1]):
        return False
    names, row, body = rows[at], rows[at + 1], [each for each in rows[at + 2 :] if any(each)]
    cells = [cell for cell in row if cell]
    if any(is_number(cell) and not _YEAR.fullmatch(cell) for cell in cells):
        return False
    bureau = "geoid" in map(fold, names) and any(map(_CENSUS_BUREAU.fullmatch, cells))
    if bureau or (len(cells) > 1 and all(map(_TAG.fullmatch, cells))):
        return True
    above_numbers = []
    for column, (name, cell) in enumerate(zip(names, row, strict=False)):
        values = [each[column] for each in body if column < len(each) and each[column]]
        values = [value for value in values if not is_mark(value)]
        if cell and values and all(map(is_number, values)):
            if is_number(cell) or is_mark(cell) or cell in options.missing.of(name):
                return False
            above_numbers.append(cell)
    if options.header or not above_numbers:
        return False
    # One word above numbers may be a remark in a row of data, unless it echoes the names.
    echoes = any(len(n) > 2 and fold(n) in fold(c) for n, c in zip(names, row, strict=False))
    certain = echoes or len(set(above_numbers)) > 1
    both = f"header=[{lines[at]}, {lines[at + 1]}]"
    warn(
        f"Line {lines[at + 1]} of {origin} ({listing(cells, 4)}) holds words above numbers, "
        + (
            f"and was taken as a second header row. Confirm with {both}, or keep it as data"
            if certain
            else f"and was kept as data. If it is a second header row, give {both}; or confirm"
        )
        + f" with header={lines[at]}."
    )
    return certain


def _joined(rows: list[list[str]]) -> list[str]:
    """Names from several header rows: the first, unless it only names groups of columns."""
    names, *lower = rows
    for row in lower:
        width = max(extent(names), extent(row))
        upper, row = ([*each, *[""] * width][:width] for each in (names, row))
        spans = any(cell and not name for name, cell in zip(upper[1:], row[1:], strict=True))
        grouped = len(set(upper)) < width and len(set(row)) > len(set(upper))
        if spans or grouped:
            names, group = [], ""
            for name, cell in zip(upper, row, strict=True):
                group = name or group
                names.append(f"{group} {cell}" if cell and row.count(cell) > 1 else cell or name)
    return names


def _first_line(rows: list[list[str]], lines: list[int], origin: str) -> int:
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise DataError(f"There is no table in {origin}: it is empty.")
    width = Counter(_filled(rows[at]) for at in reversed(filled)).most_common(1)[0][0]
    at = next((at for at in filled if not _is_title(rows, at, width)), filled[0])
    cells = [cell for cell in rows[at] if cell]
    numbers = [cell for cell in cells if is_number(cell) and not _YEAR.fullmatch(cell)]
    below = {cell for row in rows[at + 1 :] for cell in row}
    # A labelled matrix has ids for column names, but a blank or a word in its corner.
    matrix = not rows[at][0] or (len(cells) > 3 and {*cells[1 : HEAD_ROWS // 2]} <= below)
    repeated = len(cells) <= 3 and any(cell in below and not is_number(cell) for cell in cells)
    data = numbers and (at != filled[0] or len(numbers) >= len(cells) / 2)
    if (data or repeated or all(map(is_number, cells))) and not matrix:
        raise DataError(
            f"Line {lines[at]} of {origin} ({listing(cells, 4)}) looks like data, not column "
            "names. Give header= the line that holds the names, or header=0 if there is none."
        )
    return at


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_title(rows: list[list[str]], at: int, width: int) -> bool:
    row = rows[at]
    if row[0].startswith("```") or (_filled(row) < width and row[0].startswith("# ")):
        return True
    if _filled(row) == 1 and (width > 2 or (width == 2 and row[0])):
        return True
    # A wordier title gives itself away by a better header below it, with numbers under that.
    for later in range(at + 1, min(at + 20, len(rows) - 1)):
        other = rows[later]
        if _filled(other) < width:
            continue
        words = not any(is_number(cell) or cell.lower() in MISSING for cell in other if cell)
        apart = not any(rows[later - 1]) or row[0].startswith("# ")
        better = _filled(other) > _filled(row) + (not row[0]) or apart
        below = [cell for each in rows[later + 1 : later + 3] for cell in each]
        return words and better and any(map(is_number, below))
    return False


def _is_units(row: Sequence[str]) -> bool:
    """Whether the row below the header holds only units, such as "(kg)" and "%", or dashes."""
    return len(row) > 1 and any(row) and all(_UNIT.fullmatch(cell) for cell in row)


def column_names(header: Sequence[str], width: int) -> list[str]:
    """The header's names; a column without one is called by its place, as ``column_3``."""
    names = [*map(tidy, header), *[""] * width][:width]
    return [name or f"column_{at + 1}" for at, name in enumerate(names)]
