"""The step that text files and spreadsheets share: from a grid of cells to a table."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_sae.data.reading.cells import Interpreter
from bayes_sae.data.reading.codes import warn_of_codes, without_declared
from bayes_sae.data.reading.names import distinct_names, fold, locate
from bayes_sae.data.reading.options import Options
from bayes_sae.data.reading.totals import Totals
from bayes_sae.errors import DataError, SpecificationError, listing, warn


def choose_columns(names: list[str], options: Options, origin: str) -> tuple[dict, set[int]]:
    """The wanted columns' names and positions, and the positions of those kept as text."""
    distinct = distinct_names(names)
    repeated = [old for old, new in zip(names, distinct, strict=True) if old != new]
    asked = [*(options.columns or []), *options.text]
    if options.columns is None and (options.needed is not None or len(repeated) == len(names)):
        asked += filter(options.needs, repeated)
    if unclear := [name for name in repeated if fold(name) in map(fold, asked)]:
        places = [new for old, new in zip(names, distinct, strict=True) if old == unclear[0]]
        raise DataError(
            f"More than one column of {origin} is called {unclear[0]!r}. Rename them, or ask for "
            f"one by its place, with columns= if need be: {listing(places)}."
        )
    options.found = distinct
    for declared in (options.missing, options.zero):
        declared.attach(distinct, origin)
    wanted = locate(distinct, distinct if options.columns is None else options.columns, origin)
    return wanted, set(locate(distinct, options.text, origin).values())


def typed_tables(
    blocks: Iterable[tuple[list[Any], bool]],
    names: list[str],
    options: Options,
    origin: str,
    separator: str | None = None,
) -> Iterator[pd.DataFrame]:
    """Type each block: Arrow columns, typed already unless text, and whether it is the last."""
    if options.labels and options.labels is not True:
        raise SpecificationError(f"labels= is for Stata, SPSS and SAS; {origin} has no labels.")
    wanted, text = choose_columns(names, options, origin)
    if options.columns is None and options.needed is None and list(wanted) != names:
        renamed = [name for name in wanted if name not in names]
        warn(f"Columns of {origin} that share a name were numbered by place: {listing(renamed)}.")
    interpreter = Interpreter(options, origin, separator)
    totals = Totals(names, options, origin, typed=False)
    told: set[str] = set()
    for block, last in blocks:
        if (kept := totals.kept(block, last)) is not None:
            block = [cells.filter(kept) for cells in block]
        columns = {}
        for name, at in wanted.items():
            if not pa.types.is_string(block[at].type):
                columns[name] = without_declared(block[at].to_pandas(), options.missing.of(name))
                continue
            with nullcontext() if options.needs(name) else suppress(DataError):
                columns[name] = interpreter.column(name, block[at], block, as_text=at in text)
        table = pd.DataFrame(columns, index=pd.RangeIndex(len(block[0])))
        interpreter.report_dashes()
        warn_of_codes(table, options, origin, told)
        yield table
