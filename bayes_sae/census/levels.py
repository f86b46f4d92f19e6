"""The values of an effect at any levels: those that the fit drew, or fresh ones."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.predictor import RandomEffect, StudentT
from bayes_sae.census.streams import KeyHasher, Stream, labels, per_draw, positions
from bayes_sae.errors import DataError, SpecificationError, listing, plural


class KeyedEffect:
    """A `RandomEffect`, looked up by the hashes of its levels. An intercept has ``width`` 1."""

    def __init__(self, effect: RandomEffect, draws: int) -> None:
        self.given = effect
        self._keys = KeyHasher(effect.levels)(effect.on)
        self._order = np.argsort(self._keys)
        self.width = 1 if effect.covariates is None else np.shape(effect.draws)[-1]
        shape = (draws, len(self._keys), self.width)
        expected = shape if effect.covariates else shape[:2]
        if len(np.unique(self._keys)) < len(self._keys) or np.shape(effect.draws) != expected:
            raise SpecificationError(
                f"The effect {effect.name!r} needs distinct levels, and draws of shape {expected}."
            )
        self._draws = np.reshape(effect.draws, shape)
        self._root = None if effect.sd is None else np.reshape(effect.sd, (*shape, self.width))
        self._unseen_root = None
        if effect.unseen_sd is not None:
            root = np.reshape(effect.unseen_sd, (-1, self.width, self.width))
            self._unseen_root = np.broadcast_to(root, (draws, self.width, self.width))

    @property
    def is_random(self) -> bool:
        """Whether anything is left to chance, given a draw."""
        return self._root is not None or self._unseen_root is not None

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each level, or −1 if it is unseen."""
        return positions(keys, self._keys, self._order)

    def covariates(self, table: pd.DataFrame) -> np.ndarray:
        """The (rows, width) values that the effect multiplies."""
        given = self.given.covariates
        return np.ones((len(table), 1)) if given is None else np.asarray(given(table), float)

    def refuse_unseen(self, ids: Collection[Any], where: str) -> None:
        """Name levels that the effect cannot be drawn at, if there are any."""
        if len(ids):
            given = self.given
            raise DataError(
                f"The effect {given.name!r} does not cover {plural(len(ids), 'value')} of "
                f"{listing(given.on)} in {where}: {listing(sorted(ids, key=str))}. Its own are "
                f"such as {listing(labels(given.levels.head(3)))}; check that the ids are written "
                f"alike. {given.unseen_advice}"
            )

    def moments(self, keys: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The (keys, width, draws) centre, and the (keys, width, width, draws) root of what is
        still random about it; None if nothing is."""
        found = self.find(keys)
        seen = np.flatnonzero(found >= 0)
        known = np.ix_(draws, found[seen])
        centre = np.empty((len(keys), self.width, len(draws)))
        centre[found < 0] = per_draw(self.given.unseen_mean, draws)
        centre[seen] = np.moveaxis(self._draws[known], 0, -1)
        if self._root is None and len(seen) == len(keys):
            return centre, None
        root = np.zeros((len(keys), self.width, self.width, len(draws)))
        if self._unseen_root is not None:
            root[found < 0] = np.moveaxis(self._unseen_root[draws], 0, -1)
        if self._root is not None:
            root[seen] = np.moveaxis(self._root[known], 0, -1)
        return centre, root

    def values(self, keys: np.ndarray, stream: Stream) -> np.ndarray:
        """The (keys, width, columns) effect itself."""
        centre, root = self.moments(keys, stream.draws)
        if root is not None:
            for k, noise in enumerate(self._noises(keys, stream)):
                centre += root[:, :, k] * noise[:, None]
        return centre

    def _noises(self, keys: np.ndarray, stream: Stream) -> Iterator[np.ndarray]:
        kind, name = self.given.noise, f"effect {self.given.name}"
        squares: Any = 0.0
        for k in range(self.width):
            if k and isinstance(kind, StudentT):
                # A level's values share one scale, so each is a wider t given those before it.
                df = per_draw(kind.df, stream.draws)
                noise = stream.noise(StudentT(kind.df + k), f"{name} {k}", keys).T
                noise = noise * np.sqrt((df + squares) / (df + k))
            else:
                noise = stream.noise(kind, f"{name} {k}" if k else name, keys).T
            squares = squares + noise**2
            yield noise
