"""The value labels of Stata, SPSS and SAS."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_sae.data.ids import id_keys
from bayes_sae.data.reading.names import locate, tidy
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, listing, warn


class Labels:
    """Puts labels in place of the codes of the chosen columns, and never merges two codes."""

    def __init__(
        self,
        labels: Mapping[str, Mapping[Any, str]],
        names: Sequence[Any],
        options: Options,
        origin: str,
        ordered: bool,
    ) -> None:
        self.origin, self.ordered = origin, ordered
        labelled = [name for name in names if labels.get(name)]
        chosen = labelled if options.labels is True else []
        if isinstance(options.labels, list):
            places = locate([tidy(str(name)) for name in names], options.labels, origin)
            chosen = [names[at] for at in places.values()]
        if bare := [name for name in chosen if name not in labelled]:
            others = f"Only {listing(labelled)} can be named in" if labelled else "Leave out"
            raise DataError(f"{origin} has no value labels for {listing(bare)}. {others} labels=.")
        self.labels = {name: labels[name] for name in chosen}
        self.told: set[str] = set()

    def applied(self, name: Any, codes: pd.Series, missing: Sequence[str]) -> pd.Series:
        """The column with its labels, in the order of its codes; a label may be ``missing``."""
        if name not in self.labels or codes.dtype.kind in "mM":
            return codes
        labels = {code: tidy(label) for code, label in self.labels[name].items() if tidy(label)}
        codes = codes.mask(codes.isin([code for code in labels if labels[code] in missing]))
        places, present = pd.factorize(codes, sort=True)
        plain = [code for code in present if code not in labels]
        # All of the file's labels count, so that every part of a census names a code alike.
        uses = Counter([*labels.values(), *id_keys(plain, name)])
        shared = {code: labels[code] for code in present if uses[labels.get(code, "")] > 1}
        for code, key in zip(shared, id_keys(list(shared), name), strict=True):
            labels[code] += f" ({key})"
        if shared and name not in self.told:
            self.told.add(name)
            warn(
                f"In column {name!r} of {self.origin}, several codes share a label: "
                f"{listing(dict.fromkeys(shared.values()), 4)}. They were kept apart, as "
                f"{listing([labels[code] for code in shared], 4)}."
            )
        categories = pd.Index([labels.get(code, code) for code in present])
        return pd.Series(pd.Categorical.from_codes(places, categories, self.ordered), codes.index)
