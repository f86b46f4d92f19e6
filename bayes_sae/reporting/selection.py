"""The part of a table of estimates that one picture shows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import SpecificationError, choose
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.derived import RATIO, RISK
from bayes_sae.estimates.keys import labels
from bayes_sae.models.base import Fit
from bayes_sae.reporting.wording import indicator_title

Where = Mapping[str, Any] | None


def as_estimates(source: Any, what: str = "estimates") -> Estimates:
    """Estimates as they are, or those of a fit."""
    found = source.estimates() if isinstance(source, Fit) else source
    if not isinstance(found, Estimates):
        advice = " Pick one of its levels." if isinstance(found, Mapping) else ""
        raise SpecificationError(
            f"{what} must be Estimates or a fit, not a {type(found).__name__}.{advice}"
        )
    return found


def require_fit(fit: Any) -> None:
    """Refuse anything but a fit."""
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This needs a fit, not a {type(fit).__name__}. Pass what model.fit() returns."
        )


def is_unsampled(table: pd.DataFrame) -> np.ndarray:
    """The rows whose sample is known to be empty."""
    return table["n"].to_numpy(dtype=float, na_value=np.nan) == 0


@dataclass(frozen=True, eq=False)
class Selection:
    """Rows of ``to_frame()`` for one indicator, indexed by their position among the domains."""

    estimates: Estimates
    indicator: str
    table: pd.DataFrame
    where: dict[str, Any]

    @classmethod
    def of(
        cls,
        source: Any,
        indicator: str | None = None,
        where: Where = None,
        *,
        level: float = 0.95,
        max_cv: float = 0.2,
        per: float | None = None,
    ) -> "Selection":
        estimates = as_estimates(source).scaled(per)
        indicator = estimates.indicators[0] if indicator is None else indicator
        choose(dict.fromkeys(estimates.indicators), indicator, "indicator")
        frame = estimates.to_frame(level, max_cv)
        table = frame[frame["indicator"] == indicator].reset_index(drop=True)
        if not isinstance(where, Mapping | None):
            raise SpecificationError(f"where must be like {{'year': 2020}}, not {where!r}.")
        for key, value in (where or {}).items():
            choose(dict.fromkeys(estimates.keys), key, "key column")
            have = id_keys(table[key], key)
            wanted = list(value) if pd.api.types.is_list_like(value) else [value]
            match_ids(wanted, pd.unique(have), what="where=", where="the estimates", noun="value")
            table = table[np.isin(have, id_keys(wanted))]
        single = {k: v for k, v in (where or {}).items() if not pd.api.types.is_list_like(v)}
        return cls(estimates, indicator, table, single)

    @property
    def keys(self) -> list[str]:
        """The key columns that ``where`` has not fixed."""
        return [key for key in self.estimates.keys if key not in self.where]

    @property
    def title(self) -> str:
        per = self.estimates.per if self.estimates.is_per_person(self.indicator) else None
        name = indicator_title(self.indicator, self.kind, per)
        return ", ".join([name, *(f"{k} {v}" for k, v in self.where.items())])

    @property
    def kind(self) -> str | None:
        return self.estimates.kinds.get(self.indicator)

    @property
    def centre(self) -> float | None:
        """The value that stands for no difference, if there is one."""
        return None if self.kind is None else float(self.kind in (RISK, RATIO))

    def column(self, name: str) -> np.ndarray:
        return self.table[name].to_numpy(dtype=float, na_value=np.nan)

    def exceedance(self, threshold: float) -> np.ndarray:
        chances = self.estimates.exceedance({self.indicator: threshold})["probability"]
        return chances.to_numpy()[self.table.index]

    def labels(self, names: Any = None) -> np.ndarray:
        """Each row's name, with the area's id replaced by its entry in ``names``."""
        keys = self.table[self.keys or self.estimates.keys].copy()
        if names is not None and len(keys.columns):
            key = names.index.name if isinstance(names, pd.Series) else None
            key = key if key in keys.columns else keys.columns[0]
            named = area_names(keys[key], names)
            keys[key] = np.where(named == "", id_keys(keys[key]), named)
        return labels(keys)


def area_names(ids: Any, names: Any) -> np.ndarray:
    """The name of each id, from a Series or a dict; empty where it has none."""
    if not isinstance(names, pd.Series | Mapping):
        raise SpecificationError(
            "names must give the name of each id, such as table.set_index('id')['name'], not a "
            f"{type(names).__name__}."
        )
    series = pd.Series(names).dropna().astype(str)
    series = series[~pd.MultiIndex.from_arrays([series.index, series]).duplicated()]
    rows = match_ids(ids, series.index, where="names", missing_ok=True)
    if (rows < 0).all():
        match_ids(ids, series.index, what="the estimates", where="names")
    return np.append(series.to_numpy(dtype=object), "")[rows]


def names_in(shapes: Any, key: str, column: str | None) -> pd.Series | None:
    """Names by id from a column of the shapes; by default the one called "name", in any case."""
    table = shapes if key in shapes.columns else shapes.reset_index()
    if column is None:
        column = next((c for c in table.columns if str(c).casefold() == "name" and c != key), None)
    if column is None:
        return None
    require_columns(table, [column], what="the shapes")
    return pd.Series(table[column].to_numpy(), pd.Index(table[key], name=key))
