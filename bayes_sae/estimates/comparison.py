"""Several methods' estimates of the same areas, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import DataError, SpecificationError, choose, listing
from bayes_sae.estimates.display import html_table, text_table
from bayes_sae.estimates.keys import locate
from bayes_sae.estimates.table import Estimates

_SHOWN = ("estimate", "se", "cv", "publishable")
_RELATIVE = ("difference", "difference_in_se", "cv_gain")


class CrossCheck:
    """What `cross_check` returns. Printing it shows ``summary()``.

    Attributes
    ----------
    reference : str
        The method that the others are measured against.
    """

    def __init__(self, estimates: Mapping[str, Estimates], reference: str, max_cv: float) -> None:
        self.reference = reference
        widest = max(estimates, key=lambda name: len(estimates[name].domains))
        self._frame = estimates[widest]
        shared = set.intersection(*(set(found.indicators) for found in estimates.values()))
        if not shared:
            held = "; ".join(f"{k!r} has {listing(v.indicators)}" for k, v in estimates.items())
            raise SpecificationError(f"No indicator is common to all the estimates: {held}.")
        self._tables: dict[str, dict[str, pd.DataFrame]] = {
            name: {} for name in estimates[reference].indicators if name in shared
        }
        for method, found in estimates.items():
            if set(found.keys) != set(self._frame.keys):
                raise SpecificationError(
                    f"{method!r} is by {found.keys}, but {widest!r} is by {self._frame.keys}. "
                    "Aggregate them to the same domains, under the same column names."
                )
            rows = locate(found.domains, self._frame.domains, what=repr(method), where=repr(widest))
            frame = found.to_frame(max_cv=max_cv)
            for name, tables in self._tables.items():
                part = frame.loc[frame["indicator"] == name, list(_SHOWN)].set_axis(rows)
                part["sound"] = ~found.measures[name].unreliable & (part["se"] > 0)
                part = part.astype(float).reindex(range(len(self._frame.domains)))
                tables[method] = part.assign(**{k: part[k] == 1 for k in ("publishable", "sound")})
        for tables in self._tables.values():
            base = tables[reference]
            for table in tables.values():
                table["difference"] = table["estimate"] - base["estimate"]
                table["difference_in_se"] = table["difference"] / base["se"].where(base["sound"])
                gain = 1 - table["cv"] / base["cv"]
                table["cv_gain"] = gain.where(base["sound"] & table["sound"] & np.isfinite(gain))

    def to_frame(self) -> pd.DataFrame:
        """A row for each indicator and domain, with columns such as ``estimate_<method>``.

        ``difference_in_se`` is the difference from the reference, in the reference's standard
        errors. ``cv_gain`` is 1 − CV / the reference's CV.
        """
        return self._frame.stack(
            {
                name: {
                    f"{column}_{method}": table[column]
                    for column in _SHOWN + _RELATIVE
                    for method, table in tables.items()
                    if column in _SHOWN or method != self.reference
                }
                for name, tables in self._tables.items()
            }
        )

    def summary(self) -> pd.DataFrame:
        """A row for each indicator and method: its coverage, precision and agreement."""
        rows = []
        for name, tables in self._tables.items():
            for method, table in tables.items():
                distance = table["difference_in_se"].dropna().abs()
                row: dict[str, Any] = {
                    "indicator": name,
                    "method": method,
                    "domains": int(table["estimate"].notna().sum()),
                    "publishable": int(table["publishable"].sum()),
                    "median_cv": table["cv"][table["sound"]].dropna().median(),
                }
                if method != self.reference:
                    row["median_cv_gain"] = table["cv_gain"].dropna().median()
                    row["mean_difference"] = table["difference"].mean()
                    row["share_beyond_2_se"] = (distance > 2).mean()
                rows.append(row)
        return pd.DataFrame(rows)

    def kruskal_wallis(self) -> pd.DataFrame:
        """Whether the methods' variances differ, as in Haslett, Isidro and Jones (2010).

        The variances of the domains that have one under every method are ranked together. Each
        method gets its ``median_variance``, its ``mean_rank`` and that rank's ``z`` score;
        ``h`` and ``p_value`` test all methods at once. The test ignores that the methods share
        their domains, which makes it conservative.
        """
        parts = []
        for name, tables in self._tables.items():
            usable = np.all([table["sound"] for table in tables.values()], axis=0)
            variances = np.array([table["se"][usable] ** 2 for table in tables.values()])
            if usable.sum() < 2:
                raise DataError(f"Fewer than two domains have every method's variance of {name!r}.")
            labels = {"indicator": name, "method": list(tables), "domains": usable.sum()}
            parts.append(pd.DataFrame(labels | rank_test(variances)))
        return pd.concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        return text_table(f"Cross-check against {self.reference}", self.summary())

    def _repr_html_(self) -> str:
        return html_table(f"Cross-check against {self.reference}", self.summary())


def rank_test(variances: np.ndarray) -> dict[str, Any]:
    """The Kruskal–Wallis test of methods × domains, as columns with a row for each method."""
    from scipy import stats

    rank = stats.rankdata(variances).reshape(variances.shape).mean(axis=1)
    h, p_value = stats.kruskal(*variances) if np.ptp(variances) > 0 else (0.0, 1.0)
    return {
        "median_variance": np.median(variances, axis=1),
        "mean_rank": rank,
        "z": (rank - rank.mean()) / np.sqrt((variances.size + 1) * (len(variances) - 1) / 12),
        "h": h,
        "p_value": p_value,
    }


def cross_check(
    estimates: Mapping[str, Estimates], *, reference: str | None = None, max_cv: float = 0.2
) -> CrossCheck:
    """Set several methods' estimates of the same areas side by side.

    Parameters
    ----------
    estimates : dict
        `Estimates` by name. Areas are matched by id. A method may cover only some of the areas of
        the widest one, as direct estimates do. The indicators that all have are compared.
    reference : str, optional
        The method to measure the others against; the first, by default.
    max_cv : float
        The largest coefficient of variation that is publishable.

    Returns
    -------
    CrossCheck
        With ``to_frame()``, ``summary()`` and ``kruskal_wallis()``.

    Examples
    --------
    >>> areas = pd.DataFrame({"district": ["a", "b"]})
    >>> direct = Estimates.from_moments(areas, {"mean": ([10, 20], [3, 5])}, method="direct")
    >>> model = Estimates.from_moments(areas, {"mean": ([11, 18], [1, 2])}, method="reml")
    >>> cross_check({"direct": direct, "model": model}).summary()["publishable"].tolist()
    [0, 2]
    """
    if not isinstance(estimates, Mapping) or len(estimates) < 2:
        raise SpecificationError("Give two or more estimates by name: {'direct': a, 'model': b}.")
    for name, found in estimates.items():
        if not isinstance(found, Estimates):
            raise SpecificationError(
                f"{name!r} is a {type(found).__name__}, not Estimates. Call a fit's estimates()."
            )
    reference = next(iter(estimates)) if reference is None else reference
    choose(estimates, reference, "reference")
    return CrossCheck(estimates, reference, max_cv)
