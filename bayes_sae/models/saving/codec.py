"""Fits as plain JSON plus numeric arrays.

Nothing is pickled. Reading calls only the builders at the end of this file, and the constructors
that ``names`` lists. The kinds and their parts are the file format: add to them, but change none.
"""

import dataclasses
import datetime
import os
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from scipy import sparse

from bayes_sae.errors import SpecificationError
from bayes_sae.models.base import Model
from bayes_sae.models.saving.names import build, stored_form
from bayes_sae.priors import Prior
from bayes_sae.spatial.deferred import source_of
from bayes_sae.spatial.matrices import Adjacency, adjacency

_MOST_SPARSE_ROWS = 10_000_000


def encode(value: Any, store: Callable[[np.ndarray], Any]) -> Any:
    """JSON for a value. ``store`` keeps a numeric array, and returns JSON that finds it again."""
    value = source_of(value)
    if isinstance(value, np.generic):
        value = _plain(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"kind": "array", "parts": [store(value), value.dtype.name, list(value.shape)]}
    kind, parts = _parts(value)
    return {"kind": kind, "parts": [encode(part, store) for part in parts]}


def _plain(value: np.generic) -> Any:
    # A long double has no item, and that of a time in nanoseconds is a bare number.
    converters = {"f": float, "M": pd.Timestamp, "m": pd.Timedelta}
    return converters.get(value.dtype.kind, np.generic.item)(value)


def decode(node: Any, fetch: Callable[[Any], np.ndarray]) -> Any:
    """The value that `encode` described."""
    if not isinstance(node, dict):
        return node
    if node["kind"] == "array":
        place, dtype, shape = node["parts"]
        if np.dtype(dtype).kind not in "biuf":
            raise TypeError(f"an array of {dtype!r}")
        return fetch(place).astype(dtype, copy=False).reshape(shape)
    return _BUILDERS[node["kind"]](*(decode(part, fetch) for part in node["parts"]))


def _parts(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, Model):
        return "object", [*stored_form(type(value), value.arguments())]
    if isinstance(value, Prior):
        return "prior", [value.distribution, value.on, value.arguments]
    if isinstance(value, Adjacency) or type(value).__module__.startswith("libpysal"):
        links = adjacency(value, symmetric=False, user="save")
        return "graph", [links.ids, links.weights]
    if dataclasses.is_dataclass(value):
        given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return "object", [*stored_form(type(value), given)]
    if sparse.issparse(value):
        entries = value.tocoo()
        return "sparse", [entries.data, entries.row, entries.col, value.shape]
    if isinstance(value, Mapping):
        return "dict", [list(value), list(value.values())]
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", list(value)
    if isinstance(value, np.ndarray):
        return "labels", [list(value.flat), value.shape]
    for types, (kind, parts) in _SIMPLE.items():
        if isinstance(value, types):
            return kind, parts(value)
    return _pandas_parts(value)


def _time_parts(time: datetime.datetime) -> list[str]:
    zone = getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)
    return [time.isoformat(), zone] if zone else [time.isoformat()]


def _duration_parts(duration: datetime.timedelta) -> list[Any]:
    exact = pd.Timedelta(duration)
    return [exact.to_timedelta64().astype(np.int64), exact.unit]


# The first that fits is taken, so a subclass stands before its base.
_SIMPLE: dict[Any, tuple[str, Callable[[Any], list[Any]]]] = {
    type(pd.NA): ("missing", lambda _: ["NA"]),
    type(pd.NaT): ("missing", lambda _: ["NaT"]),
    datetime.datetime: ("time", _time_parts),
    datetime.date: ("date", lambda date: [date.isoformat()]),
    datetime.time: ("clock", lambda time: [time.isoformat()]),
    datetime.timedelta: ("duration", _duration_parts),
    pd.Period: ("period", lambda period: [period.ordinal, period.freqstr]),
    pd.Interval: ("interval", lambda band: [band.left, band.right, band.closed]),
    Decimal: ("decimal", lambda number: [str(number)]),
    Fraction: ("fraction", lambda number: [number.numerator, number.denominator]),
    uuid.UUID: ("uuid", lambda key: [key.hex]),
    bytes: ("bytes", lambda raw: [raw.hex()]),
    os.PathLike: ("path", lambda path: [os.fspath(path)]),
    range: ("range", lambda run: [run.start, run.stop, run.step]),
    set | frozenset: ("set", lambda items: sorted(items, key=repr)),
}


def _pandas_parts(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.DataFrame):
        columns = [_Column(column) for _, column in value.items()]
        active = getattr(value, "active_geometry_name", None)
        return "table", [value.index, value.columns, columns, active]
    if isinstance(value, pd.Series):
        return "series", [_Column(value), value.index, value.name]
    if isinstance(value, pd.Index):
        levels = [_Column(value.get_level_values(k).to_series()) for k in range(value.nlevels)]
        return "index", [levels, list(value.names)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "labels", [list(value), value.shape]
    if isinstance(value, _Column):
        return value.parts()
    raise SpecificationError(
        f"A {type(value).__name__} ({value!r:.60}) cannot be saved. Give the model numbers or text."
    )


class _Column:
    """The values of a series, without its index."""

    def __init__(self, series: pd.Series) -> None:
        self.series = series

    def parts(self) -> tuple[str, list[Any]]:
        series, dtype = self.series, self.series.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return "column", [series.to_numpy()]
        if dtype.name == "geometry":
            crs = series.array.crs
            shapes = [shape if isinstance(shape, bytes) else b"" for shape in series.to_wkb()]
            sizes = np.array([len(shape) for shape in shapes], np.int64)
            joined = np.frombuffer(b"".join(shapes), np.uint8)
            return "shapes", [joined, sizes, crs and crs.to_wkt()]
        if isinstance(dtype, pd.CategoricalDtype):
            return "categories", [series.cat.codes.to_numpy(), dtype.categories, dtype.ordered]
        if isinstance(dtype, pd.SparseDtype):
            return _Column(series.sparse.to_dense()).parts()
        if isinstance(dtype, pd.ArrowDtype) and pyarrow.types.is_dictionary(dtype.pyarrow_dtype):
            return _Column(series.astype(pd.ArrowDtype(dtype.pyarrow_dtype.value_type))).parts()
        codes, distinct = series.factorize()
        return "coded", [codes, distinct.tolist(), _type_name(dtype)]


def _type_name(dtype: Any) -> str:
    """A name that pandas can read back. Failing that, the values are kept as objects."""
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except (TypeError, ValueError, NotImplementedError):
        return "object"
    return str(dtype)


def _table(index: pd.Index, names: pd.Index, columns: list[Any], active: Any) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    table.index, table.columns = index, names
    if active is None:
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=active)


def _index(levels: list[pd.Series], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype).rename(names[0])


def _shapes(joined: np.ndarray, sizes: np.ndarray, crs: str | None) -> pd.Series:
    import geopandas
    from pyproj import CRS

    shapes = [part.tobytes() or None for part in np.split(joined, np.cumsum(sizes))[:-1]]
    return geopandas.GeoSeries.from_wkb(shapes, crs=crs and CRS.from_wkt(crs))


def _time(text: str, zone: str | None = None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _sparse(data: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> Any:
    if shape[0] > _MOST_SPARSE_ROWS:
        raise ValueError(f"a matrix of {shape[0]:,} rows")
    return sparse.csr_array((data, (row, column)), shape)


def _coded(codes: np.ndarray, values: list[Any], dtype: str) -> pd.Series:
    # The code of a missing value, −1, picks the last.
    series = pd.Series(np.fromiter([*values, None], dtype=object)[codes], dtype=object)
    kind = pd.api.types.pandas_dtype(dtype)
    # Before pandas 3, "str" is NumPy's type, which would spell a missing value as "None".
    return series if isinstance(kind, np.dtype) and kind.kind not in "mM" else series.astype(kind)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "object": build,
    "prior": lambda distribution, on, arguments: Prior(distribution, on=on, **arguments),
    "graph": lambda ids, weights: Adjacency(ids, weights).to_graph(),
    "sparse": _sparse,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: frozenset(items),
    "labels": lambda values, shape: np.fromiter(values, dtype=object).reshape(shape),
    "date": datetime.date.fromisoformat,
    "time": _time,
    "clock": datetime.time.fromisoformat,
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "fraction": Fraction,
    "uuid": uuid.UUID,
    "path": str,
    "range": range,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "table": _table,
    "series": lambda values, index, name: values.set_axis(index).rename(name),
    "index": _index,
    "column": pd.Series,
    "shapes": _shapes,
    "categories": lambda *parts: pd.Series(pd.Categorical.from_codes(*parts)),
    "coded": _coded,
}
