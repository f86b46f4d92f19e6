"""What publishers print in place of a number."""

import re
from typing import Any

# These are never a name or a category; the others mean "missing" only among numbers.
NEVER_WORDS = ["#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?", "<na>", "\\n"]
# Official tables print a dash for zero as often as for a gap.
DASHES = ["-", "--", "–", "—"]
DOUBTFUL = [
    *("na", "n/a", "n.a.", "nan", "null", ".", "..", "...", "…", "?", ":", "(x)", "[x]", "[z]"),
    *DASHES,
]
MISSING = frozenset([*NEVER_WORDS, *DOUBTFUL, "none", "missing"])

# A value that exists, but is not shown. It is usually small, so it is not missing at random.
WITHHELD = (
    r"(?i)^\s*(\*+|†|‡|#|~|[(\[][cdsu][)\]]|: ?c|supp\.?|(data |value )?suppressed|withheld"
    r"|confidential|masked|redacted|censored|secret|not (disclosed|shown|published))\s*$"
)
CEILING = r"^\s*(<=|≤|<)\s*([0-9]+)\s*$"


def is_withheld(cell: Any) -> bool:
    """Whether a cell says that its value is kept secret."""
    return isinstance(cell, str) and re.match(WITHHELD, cell) is not None


def is_hidden(cell: Any) -> bool:
    """Whether a cell is withheld, or gives only a ceiling."""
    return is_withheld(cell) or (isinstance(cell, str) and re.match(CEILING, cell) is not None)


def is_mark(cell: str) -> bool:
    """Whether a cell stands in for a number."""
    plain = cell.lower()
    known = plain in MISSING or plain in ("x", "unreliable")
    return known or is_hidden(cell)
