"""The [data] and [model] sections, with effects and priors: all that makes a model."""

import re
from functools import cached_property
from typing import Any

import pandas as pd

import bayes_sae as sae
from bayes_sae.cli.arguments import (
    alternatives,
    arguments,
    blamed,
    names_table,
    parameters,
    section,
    typed,
)
from bayes_sae.cli.model_file import ModelFile
from bayes_sae.cli.neighbours import build_graph
from bayes_sae.cli.survey import SurveyStep
from bayes_sae.cli.tables import Tables
from bayes_sae.data.columns import require_columns
from bayes_sae.effects import EFFECTS, Effect
from bayes_sae.errors import DataError, SpecificationError, choose, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.models.base import Model
from bayes_sae.priors import Prior
from bayes_sae.spatial.shapes import has_shapes

_FROM_ESTIMATES = ["survey", "area", "census", "count", "read_options"]


def model_kind(kind: Any) -> tuple[Any, dict[str, str]]:
    """The class that a kind names, and the arguments that the kind settles.

    A kind is a public model's name in small letters, as ``fay_herriot``. `SpatialRegression` has a
    ``kind`` of its own, so its values are kinds too: ``spatial_lag``, ``spatial_error``, ``ols``.
    """
    kinds: dict[str, tuple[str, dict[str, str]]] = {
        re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower(): (name, {})
        for name, home in sae.HOME_OF.items()
        if home.startswith("models.") and name[0].isupper()
    }
    if kind not in [*kinds]:
        from bayes_sae.models.spatial_regression.model import KINDS

        for own, described in KINDS.items():
            name = f"spatial_{own}" if described.parameter else own
            kinds[name] = "SpatialRegression", {"kind": own}
    if kind is None:
        raise SpecificationError(f"[model] needs the key 'kind'. Choose from {listing(kinds)}.")
    name, settled = choose(kinds, kind, "kind of model")
    return getattr(sae, name), settled


class Specification:
    """The data, the shapes, any survey design, and the model."""

    def __init__(self, file: ModelFile, tables: Tables) -> None:
        self._file, self._tables, self.area = file, tables, tables.area
        self.kind = file.model.get("kind")
        build, settled = model_kind(self.kind)
        self.data = tables.read(file.data, "[data]", also=["shapes"], only_named=True)
        require_columns(self.data, self.area)
        self.shapes = self._shapes()
        self.survey = None if file.survey is None else SurveyStep(file.survey, self.data, tables)
        self.model = self._model(build, settled)
        if file.neighbours is not None and "graph" not in vars(self):
            self.graph  # noqa: B018  (building it checks it)
            warn('No effect uses [neighbours]. A spatial one would, as in effects = ["bym2"].')

    @cached_property
    def graph(self) -> Any:
        """The neighbours of the areas."""
        if self._file.neighbours is None:
            raise SpecificationError(
                'This model needs a [neighbours] section, with contiguity = "queen" or '
                'edges = "pairs.csv", for example.'
            )
        return self._graph(self._file.neighbours, "[neighbours]", self.area)

    def _graph(self, given: Any, where: str, on: str) -> Any:
        wanted = typed(
            section(given, where).get("coordinates", []), list[str], f"{where} coordinates"
        )
        return build_graph(given, where, self._tables, self._places([on, *wanted]), on)

    def _places(self, columns: list[str]) -> pd.DataFrame:
        mapped = self.shapes is not None and all(column in self.shapes for column in columns)
        return self.shapes if mapped else self.data

    def _shapes(self) -> Any:
        if "shapes" not in self._file.data:
            return self.data if has_shapes(self.data) else None
        shapes = self._tables.read(self._file.data["shapes"], "[data] shapes")
        if not has_shapes(shapes):
            raise DataError("[data] shapes is no map. Give a GeoPackage, GeoJSON or Shapefile.")
        try:
            require_columns(shapes, self.area, what="the shapes")
        except DataError as error:
            advice = 'Name their own id column with shapes = { table = "...", area = "..." }.'
            raise DataError(f"{error} {advice}") from None
        return shapes

    def _model(self, build: Any, settled: dict[str, str]) -> Model:
        every = parameters(build)
        special: dict[str, Any] = {"effects": self._effects, "priors": _priors}
        special["covariates"] = self._covariates
        adaptive = build is sae.NestedError and self._is_adaptive()
        if names_table(self._file.model.get("covariance")):
            special["covariance"] = self._tables.matrix
        found = arguments(
            self._file.model,
            parameters(build.adaptive, _FROM_ESTIMATES)
            if adaptive
            else parameters(build, ["data", "area", "graph", *settled]),
            "[model]",
            table=self._tables.read,
            special=special,
            also=["kind", *["adaptive"] * (build is sae.NestedError)],
        )
        if adaptive:
            return build.adaptive(survey=self.data, area=self.area, **found, **self._census())
        if "graph" in every:
            found["graph"] = self.graph
        takes_direct = Estimates in alternatives(every["data"].annotation)
        data = self.survey.estimates if self.survey and takes_direct else self.data
        return build(data=data, area=self.area, **found, **settled)

    def _is_adaptive(self) -> bool:
        return typed(self._file.model.get("adaptive", False), bool, "[model] adaptive")

    def _census(self) -> dict[str, Any]:
        """The census of [estimates], from which the adaptive model takes its means."""
        given = self._file.estimates
        if "census" not in given:
            raise SpecificationError('adaptive = true needs [estimates] census = "census.parquet".')
        count = (
            {"count": typed(given["count"], str, "[estimates] count")} if "count" in given else {}
        )
        return self._tables.census(given["census"], "[estimates] census") | count

    def _covariates(self, given: Any, where: str) -> Any:
        """A table of the areas; or for a unit-level model, tables by their column of ids."""
        if names_table(given) or self.kind != "nested_error":
            return self._tables.read(given, where, only_named=True)
        return {
            on: self._tables.read(table, f"{where} {on}", area=on, only_named=True)
            for on, table in section(given, where).items()
        }

    def _effects(self, given: Any, where: str) -> list[Effect]:
        return [
            self._effect(each, where) for each in (given if isinstance(given, list) else [given])
        ]

    def _effect(self, given: Any, where: str) -> Effect:
        given = {"kind": given} if isinstance(typed(given, str | dict, where), str) else given
        if "kind" not in given:
            raise SpecificationError(f'{where}: each needs a kind, as in {{ kind = "iid" }}.')
        kind = typed(given["kind"], str, f"{where} kind").lower()
        build, where = choose(EFFECTS, kind, "effect"), f"{where} ({kind})"
        allowed = parameters(build)
        on = typed(given.get("on", self.area), str, f"{where} on")
        special: dict[str, Any] = {
            **{key: self._effect for key, each in allowed.items() if each.annotation is Effect},
            "graph": lambda value, place: self._graph(value, place, on),
            "places": lambda value, place: self._tables.read(value, place, area=on),
        }
        shares_graph = "graph" in allowed and "graph" not in given
        if shares_graph:
            allowed["graph"] = allowed["graph"].replace(default=None)
        found = arguments(given, allowed, where, special=special, also=["kind"])
        if shares_graph and on != self.area:
            # Ids such as 1, 2, 3 would match those of the areas, and mean something else.
            raise SpecificationError(
                f"{where} is on {on!r}, but [neighbours] links {self.area!r}. Give the effect its "
                'own, as in graph = { edges = "pairs.csv" }.'
            )
        if shares_graph:
            found["graph"] = self.graph
        if "places" in allowed and "places" not in found:
            places = self._places([on, *found.get("coordinates", [])])
            if places is not self.data or self.survey:
                found["places"] = places
        with blamed(where):
            return build(**found)


def _priors(given: Any, where: str) -> dict[str, Prior]:
    priors = {}
    for name, prior in section(given, where).items():
        place = f"[model.priors] {name}"
        prior = (
            {"distribution": prior} if isinstance(typed(prior, str | dict, place), str) else prior
        )
        own = parameters(Prior)
        numbers = {k: typed(v, float, f"{place} {k}") for k, v in prior.items() if k not in own}
        found = arguments(prior, own, place, also=numbers)
        with blamed(place):
            priors[name] = Prior(**found, **numbers)
    return priors
