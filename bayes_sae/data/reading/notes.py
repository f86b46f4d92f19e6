"""Footnotes and other text below a table."""

import re
from collections.abc import Sequence
from statistics import median_low

from bayes_sae.data.marks import is_mark
from bayes_sae.data.reading.layout import is_number
from bayes_sae.errors import plural, warn

TAIL_ROWS = 500
# CDC WONDER closes its table with this line.
RULE = "---"

_HEADED = re.compile(
    r"((data )?sources?|(foot)?notes?( \d+)?|n\.?b\.?|fuentes?|fontes?|notas?|quellen?|bron"
    r"|anmerkung(en)?|источник|примечание|资料来源|注|منبع|المصدر) ?[:：].*",
    re.IGNORECASE | re.DOTALL,
)
_MARKED = re.compile(
    r"([*†‡§¶©¹²³⁴]|# |[(\[]\w{1,2}[)\]]\s|\w\)\s|\d/\s).*|[-_=]{3,}"
    r"|((foot)?notes?|sources?|caveats|legend|symbol legend|special values?|available flags):?"
    r"|.*\b(provisional|preliminary|copyright|last updated?|extracted on|end of table|https?://).*",
    re.IGNORECASE | re.DOTALL,
)
_SENTENCE_WORDS = 4


def is_note(text: str) -> bool:
    """Whether text starts as a note does."""
    return bool(_HEADED.fullmatch(text) or _MARKED.fullmatch(text))


def notes_start(rows: Sequence[Sequence[str]]) -> int:
    """Where the notes begin among the last rows of a table's body, none of which is blank."""
    filled = [[cell for cell in row if cell] for row in rows]
    if [RULE] in filled[1:] and len(filled[filled.index([RULE], 1) - 1]) > 1:
        rule = filled.index([RULE], 1)
        if all(len(cells) == 1 for cells in filled[rule:]):
            return rule
    full = [cells for cells in filled if len(cells) > 1 and not is_note(cells[0])]
    if not full:  # A list of names, in which only a heading tells a note.
        return next(
            (at for at, c in enumerate(filled) if at and _HEADED.fullmatch(c[0])), len(rows)
        )
    usual = median_low(map(len, full))
    numeric = any(is_number(cell) for cells in full for cell in cells[1:])
    names = [cells[0] for cells in full]
    fields = median_low(len(row) for row, c in zip(rows, filled, strict=True) if len(c) >= usual)
    start = len(rows)
    for at in range(len(rows) - 1, 0, -1):
        first, *others = filled[at]
        # A line with too few fields cannot be a row, so less is asked of it.
        short = len(rows[at]) < fields and _is_wordier(" ".join(filled[at]), names)
        if _HEADED.fullmatch(first) and sum(map(is_number, others)) < 2:
            start = at
        elif others and any(is_number(cell) or is_mark(cell) for cell in others):
            break
        elif short:
            start = at
        elif not others:
            start = at if is_note(first) or _is_sentence(first, names) else start
        elif (is_note(first) or is_mark(first)) and (numeric or len(others) + 1 < usual):
            start = at
        elif len(others) + 1 >= usual and not numeric:
            break
    return start


def report_notes(rows: Sequence[Sequence[str]], start: int, origin: str) -> None:
    """Say which lines were left out as notes, and name a last row that may be one."""
    filled = [[cell for cell in row if cell] for row in rows]
    if start < len(rows) and filled[start] != [RULE]:
        count = len(rows) - start
        warn(
            f"{plural(count, 'line')} of notes below the table in {origin}, from "
            f"{filled[start][0][:60]!r}, {'was' if count == 1 else 'were'} left out. Confirm with "
            f"footer={count}, or keep every line with footer=0."
        )
    names = [cells[0] for cells in filled[:start] if len(cells) > 1]
    if not names:
        return
    # An area with no figures looks the same, so such a row stays.
    bare = start - next(at for at, cells in enumerate(filled[start - 1 :: -1]) if len(cells) > 1)
    for at in range(bare, start):
        if _is_unlike(filled[at][0], names):
            warn(
                f"Near the end of {origin}, a row holds only {filled[at][0][:60]!r}, and was kept. "
                f"If it is a note, leave it out with footer={len(rows) - at}; if not, confirm "
                f"with footer={len(rows) - start}."
            )
            break
    if inside := [cells[0] for cells in filled[:bare] if len(cells) == 1 and is_note(cells[0])]:
        warn(
            f"Among the rows of {origin}, one holds only {inside[0][:60]!r}, and was kept. If it "
            f"is a note, delete it; if not, confirm with footer={len(rows) - start}."
        )


def _is_unlike(text: str, names: Sequence[str]) -> bool:
    """Whether text has a trait that none of the names has."""
    traits = [r"^[a-zà-ÿ]", r"[.!]$", r"[:=;]", r"\d", r"[^\W\d]", r" [a-z]{4}"]
    own = (trait for trait in traits if re.search(trait, text))
    return _is_wordier(text, names) or any(not any(re.search(t, n) for n in names) for t in own)


def _is_wordier(text: str, names: Sequence[str]) -> bool:
    return len(text.split()) > max(len(name.split()) for name in names) + 1


def _is_sentence(text: str, names: Sequence[str]) -> bool:
    """Whether text is prose, and unlike the names of the rows above it."""
    words = text.split()
    lower = sum(word[0].islower() for word in words)
    return len(words) >= _SENTENCE_WORDS and lower > len(words) / 2 and _is_wordier(text, names)
