"""Effects whose correlation falls with distance."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_sae.data.columns import require_columns
from bayes_sae.data.ids import match_ids, sorted_ids
from bayes_sae.effects.axes import Axis
from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.errors import DataError, LimitError, SpecificationError, listing
from bayes_sae.numerics.expression import dense_inverse
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values
from bayes_sae.spatial.distances import Locations, locations
from bayes_sae.spatial.shapes import has_shapes

MOST_LEVELS = 1_500


@dataclass(frozen=True, eq=False, kw_only=True)
class Places(Axis):
    """Areas at points. A new one is kriged from the others, if its row says where it is."""

    advice = "The effect needs their locations: add them to the GP's places, and fit again."

    source: str = "the places of the GP"
    where: Locations
    coordinates: Sequence[str] | None
    in_rows: bool

    @property
    def columns(self) -> list[str]:
        return [self.column, *(self.coordinates or [] if self.in_rows else [])]

    def widened(self, rows: pd.DataFrame, what: str) -> Axis:
        located = all(c in rows for c in self.coordinates) if self.coordinates else has_shapes(rows)
        new = match_ids(rows[self.column], self.ids, missing_ok=True) < 0
        if not located or not new.any():
            return self
        found = locations(rows[new], self.column, self.coordinates, self.where.lonlat)
        if len(found.ids) > MOST_LEVELS:
            raise LimitError(
                f"A GP predicts at most {MOST_LEVELS:,} new places at once, and {what} have "
                f"{len(found.ids):,}. Predict them in parts."
            )
        ids, points = self.ids.append(found.ids), np.vstack([self.where.points, found.points])
        return replace(self, ids=ids, where=replace(self.where, ids=ids, points=points))

    def continued(
        self, wider: Any, known: np.ndarray, noise: np.ndarray, values: Values
    ) -> np.ndarray:
        n, distances, found = len(self.ids), wider.where.distances(), np.empty(noise.shape)
        # The nugget lets a new place coincide with a known one.
        nugget = np.diag(1e-10 * (np.arange(len(distances)) >= n))
        for d, (phi, sigma) in enumerate(zip(values["phi"], values["sigma"], strict=True)):
            root = np.linalg.cholesky(np.exp(-phi * distances) + nugget)
            white = linalg.solve_triangular(root[:n, :n], known[d].T, lower=True).T
            found[d] = np.hstack([white, sigma * noise[d]]) @ root[n:].T
        return found


@dataclass(frozen=True, repr=False)
class GP(Effect):
    """A Gaussian process with covariance σ²·exp(−φ·d) (Diggle, Tawn and Moyeed 1998).

    d is in great-circle kilometres for longitude and latitude, and otherwise in the map's units.
    Correlation falls to 0.05 at the distance 3/φ, whose default prior is log-normal around the
    median distance between areas. The cost grows with the cube of the number of areas.

    Parameters
    ----------
    places : DataFrame or GeoDataFrame, optional
        The areas' ids with their shapes or coordinates, if the model's own data lack them.
    coordinates : pair of str, optional
        Columns of x and y, or longitude and latitude. The default is the shapes' centroids.
    lonlat : bool, optional
        Whether coordinates are degrees. Needed where they could be, and no CRS says.

    Examples
    --------
    >>> GP(coordinates=["lon", "lat"], lonlat=True)
    GP(lonlat=True)
    """

    kind = "gp"
    places: Any = field(default=None, compare=False)
    _: KW_ONLY
    coordinates: Sequence[str] | None = None
    lonlat: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.places is not None:
            if not isinstance(self.places, pd.DataFrame):
                raise SpecificationError(
                    "GP takes a table of shapes or coordinates, not "
                    f"{type(self.places).__name__}. For columns of the data use coordinates=."
                )
            object.__setattr__(self, "places", self.places.copy())

    def columns(self, area: str) -> list[str]:
        own = self.places is None and not isinstance(self.coordinates, str | None)
        return [self.on or area, *(self.coordinates or [] if own else [])]

    def known_areas(self, area: str) -> list[pd.Index]:
        if self.places is None or self.on not in (None, area):
            return []
        require_columns(self.places, [area], what="the places of the GP")
        return [sorted_ids(self.places[area])]

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        on = self.on or area
        table = data if self.places is None else self.places
        found = locations(table, on, self.coordinates, self.lonlat)
        n = len(found.ids)
        if n > MOST_LEVELS:
            raise LimitError(
                f"A GP is dense, and takes at most {MOST_LEVELS:,} areas; {on!r} has {n:,}. Use "
                "BYM2 on a neighbour graph, or put the GP on a higher level with on=."
            )
        if n < 3:
            raise DataError(f"A GP needs three areas or more, and {on!r} has {n}.")
        distances = found.distances()
        together = (distances <= 1e-9 * distances.max()).sum(axis=1) > 1
        if together.any():
            raise DataError(
                f"A GP needs each area at its own place, but these share one: "
                f"{listing(found.ids[together])}. Correct their coordinates, or merge them."
            )
        rows, columns = np.tril_indices(n)
        typical = 3 / np.median(distances[rows, columns][rows != columns])
        phi = Parameter("phi", Prior("LogNormal", mu=np.log(typical), sigma=1), start=typical)

        def components(v: Values) -> list[Component]:
            inverse, log_determinant = dense_inverse(np.exp(-v["phi"] * distances.ravel()), n)
            structure = Symmetric(n, rows, columns, inverse[rows * n + columns])
            return [Component(structure, -log_determinant, v["sigma"])]

        own = self.places is None
        axis = Places(on, found.ids, where=found, coordinates=self.coordinates, in_rows=own)
        equation = f"~ N(0, @sigma²·exp(−@phi·distance{' in km' * found.lonlat}))"
        return Structure((axis,), [SIGMA, phi], components, equation)
