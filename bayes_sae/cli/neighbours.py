"""The [neighbours] section."""

from functools import partial
from typing import Any

import pandas as pd

from bayes_sae.cli.arguments import arguments, blamed, parameters, section, typed
from bayes_sae.cli.tables import Tables
from bayes_sae.data.columns import require_columns
from bayes_sae.errors import SpecificationError, listing, suggestion
from bayes_sae.spatial import neighbours
from bayes_sae.spatial.neighbours.edges import edge_links, read_edges
from bayes_sae.spatial.shapes import has_shapes

# The key that picks a builder, and the builder's argument that the key's value is.
_BUILDERS: dict[str, tuple[Any, str]] = {
    "contiguity": (neighbours.contiguity, "kind"),
    "distance_band": (neighbours.distance_band, "radius"),
    "nearest": (neighbours.nearest, "k"),
    "inverse_distance": (neighbours.inverse_distance, "power"),
    "exponential_decay": (neighbours.exponential_decay, "scale"),
    "edges": (edge_links, "edges"),
    "gal": (neighbours.from_gal, "path"),
    "matrix": (neighbours.from_matrix, "matrix"),
    "adj": (neighbours.from_bugs, "adj"),
}


def build_graph(given: Any, where: str, tables: Tables, places: pd.DataFrame, area: str) -> Any:
    """The graph of ``area`` that a section describes; ``places`` has shapes or coordinates."""
    key = _builder_key(section(given, where), where)
    builder, main = _BUILDERS[key]
    own = parameters(builder, ["area"])
    own[key] = own.pop(main)
    needs_places = own.pop("shapes", None) is not None
    linked = typed(given.get("link_islands", False), bool, f"{where} link_islands")
    linking = parameters(neighbours.link_islands, ["graph", "shapes", "area"]) if linked else {}

    def ids(value: Any, place: str) -> Any:
        if isinstance(value, list):
            return typed(value, list[str | int], place)
        table = tables.read(value, place, area=area)
        require_columns(table, area, what=place)
        return table[area].drop_duplicates()

    def edges(value: Any, place: str) -> Any:
        listed = isinstance(value, list)
        return value if listed else read_edges(partial(tables.read, value, place, area=area))

    special = {
        "edges": edges,
        "adj": lambda v, place: typed(v, list[int | list[int]], place),
        "gal": tables.path,
        "matrix": tables.matrix,
        "areas": ids,
        "weights": lambda v, place: typed(v, list[float | list[float]], place),
    }
    also = ["link_islands", "shapes"]
    found = arguments(given, linking | own, where, table=tables.read, special=special, also=also)
    if "shapes" in given:
        places = tables.read(given["shapes"], f"{where} shapes", area=area)
    if (needs_places or linked) and not ("coordinates" in found or has_shapes(places)):
        other = ', or coordinates = ["x", "y"]' * ("coordinates" in linking | own)
        raise SpecificationError(
            f'{where} needs to know where the areas lie. Give shapes = "map.gpkg" in [data]{other}.'
        )
    at = {"shapes": places, "area": area}
    options = {main if name == key else name: v for name, v in found.items() if name in own}
    with blamed(where):
        graph = builder(**options, **(at if needs_places else {}))
        if linked:
            options = {name: value for name, value in found.items() if name in linking}
            graph = neighbours.link_islands(graph, **at, **options)
    return graph


def _builder_key(given: dict[str, Any], where: str) -> str:
    keys = [key for key in given if key in _BUILDERS]
    if len(keys) > 1:
        raise SpecificationError(f"{where} has {listing(keys)}. Keep one of them.")
    if not keys:
        near = [suggestion(key, _BUILDERS) for key in [*given, ""]]
        advice = next((each for each in near if each.startswith("Did")), near[-1])
        raise SpecificationError(f"{where} needs a key that says who are neighbours. {advice}")
    return keys[0]
