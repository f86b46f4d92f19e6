"""Files of shapes."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sae.data.reading.decoding import members, read_text
from bayes_sae.data.reading.options import Options
from bayes_sae.data.reading.typed import Cleaner
from bayes_sae.errors import DataError, listing, suggestion

# pyogrio reads a path as an address, in which these characters have a meaning.
_RESERVED = set("!?#;")


def read_shapes(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """GeoPackage, GeoJSON or a Shapefile, zipped or not."""
    import geopandas

    with _plainly_named(path) as plain:
        source, layer, suffix = _shape_source(path, plain, options)
        if suffix == ".gpkg":
            layers = geopandas.list_layers(source).dropna(subset="geometry_type")["name"].tolist()
            layer = _layer(layers, layer, path) if layers else layer
        encoding = {"encoding": options.encoding} if options.encoding and suffix == ".shp" else {}
        table = geopandas.read_file(source, layer=layer, **encoding)
    yield Cleaner(path, options, table.columns).clean(table, whole=True)


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """The file's full path, or that of a copy if it holds a reserved character."""
    if _RESERVED.isdisjoint(str(path.resolve())):
        yield path.resolve()
        return
    with tempfile.TemporaryDirectory(prefix="bayes-sae-") as folder:
        for part in path.parent.iterdir():
            beside = path.suffix.lower() == ".shp" and part.stem == path.stem and part.is_file()
            if beside or part.name.startswith(path.name):
                shutil.copyfile(part, Path(folder, "map" + part.name.removeprefix(path.stem)))
        yield Path(folder, "map" + path.suffix)


def _shape_source(path: Path, plain: Path, options: Options) -> tuple[Any, str | None, str]:
    """GDAL goes by content, and some formats it knows point at other files or at servers."""
    suffix = path.suffix.lower()
    if suffix in (".json", ".geojson"):
        import json

        content = json.loads(read_text(path, encoding=options.encoding))
        if not isinstance(content, dict) or not isinstance(content.get("features"), list):
            raise DataError(f"{str(path)!r} is not a GeoJSON collection of features.")
        kept = {"type": "FeatureCollection", "features": content["features"]}
        if (content.get("crs") or {}).get("type") == "name":
            kept["crs"] = content["crs"]
        return json.dumps(kept).encode(), None, suffix
    if suffix == ".zip":
        import zipfile

        names = members(path)
        shapes = {Path(name).stem: name for name in names if name.lower().endswith(".shp")}
        member = shapes[_layer(list(shapes), options.layer, path)]
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            start = file.read(16)
        source, suffix = f"/vsizip/{plain}/{member}", ".shp"
    else:
        with path.open("rb") as file:
            start = file.read(16)
        source, member = str(plain), path.name
        names = [each.name for each in path.parent.iterdir()]
    if not start.startswith(b"\x00\x00\x27\x0a" if suffix == ".shp" else b"SQLite format 3"):
        raise DataError(f"{str(path)!r} is not the {suffix} file that its name says.")
    if suffix != ".shp":
        return source, options.layer, suffix
    for part in (".dbf", ".shx"):
        if (member[:-4] + part).lower() not in map(str.lower, names):
            raise DataError(f"The Shapefile {str(path)!r} lacks its {part} file. Copy every part.")
    return source, None, suffix


def _layer(layers: list[str], wanted: str | None, path: Path) -> str:
    if wanted is None and len(layers) > 1:
        raise DataError(f"{str(path)!r} has layers {listing(layers)}. Choose one with layer=.")
    if wanted is not None and wanted not in layers:
        raise DataError(f"{str(path)!r} has no layer {wanted!r}. {suggestion(wanted, layers)}")
    return wanted or layers[0]
