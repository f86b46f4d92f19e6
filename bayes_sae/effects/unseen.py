"""Values for levels that a term has not seen.

A term's covariance is a Kronecker product with a factor for each axis. So a new level of one axis
follows from the known ones by that axis's own rule, with noise that is shaped like the prior
along every other axis: next year's interaction is this year's plus a whole random map.
"""

from collections.abc import Sequence

import numpy as np

from bayes_sae.effects.axes import Axis, Exchangeable
from bayes_sae.effects.base import Structure
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from bayes_sae.priors import Values

Margins = Sequence[tuple[Structure, Values]]


class _Margin:
    """One axis with draws of its parameters. Arrays are (draws, copies, levels)."""

    def __init__(self, structure: Structure, values: Values, draws: int) -> None:
        (self.axis,), self._structure = structure.axes, structure
        self.values = {
            p.name: np.broadcast_to(values[p.name], (draws, p.size))[:, None]
            for p in structure.parameters
        }
        self._inputs = {p.name: variable(p.size) for p in structure.parameters}
        self._components = structure.components(self._inputs)

    @property
    def noise_size(self) -> int:
        return sum(part.size for part in self._components)

    def coloured(self, white: np.ndarray, wider: Axis) -> np.ndarray:
        """Prior draws, from `noise_size` standard normals and one more for each added level."""
        noises = [variable(part.size) for part in self._components]
        total = sum(part.coloured(z) for part, z in zip(self._components, noises, strict=True))
        program = Program([*self._inputs.values(), *noises], [total])
        known = np.empty((*white.shape[:2], len(self.axis.ids)))
        for copy in range(white.shape[1]):
            given = (value[:, 0] for value in self.values.values())
            known[:, copy] = program.joined(*given, white[:, copy, : self.noise_size])
        return self.continued(wider, known, white[..., self.noise_size :])

    def continued(self, wider: Axis, known: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The known values, followed by those of the added levels."""
        if wider is self.axis:
            return known
        return np.concatenate([known, self.axis.continued(wider, known, noise, self.values)], -1)


def _rows(array: np.ndarray, axis: int) -> np.ndarray:
    """As (draws, copies, one axis)."""
    return np.moveaxis(array, axis + 1, -1).reshape(len(array), -1, array.shape[axis + 1])


def _restored(rows: np.ndarray, like: np.ndarray, axis: int) -> np.ndarray:
    """The inverse of `_rows`, where the axis may have changed its length."""
    shape = np.moveaxis(like, axis + 1, -1).shape[:-1]
    return np.moveaxis(rows.reshape(*shape, -1), -1, axis + 1)


def extend(
    margins: Margins, wider: Sequence[Axis], known: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Draws of shape (draws, *axes), carried on to the wider axes one axis at a time."""
    count = len(known)
    parts = [_Margin(structure, values, count) for structure, values in margins]
    reached = [part.axis for part in parts]
    # Independent levels come last, so that a heavy-tailed one has one scale for all its values.
    order = sorted(range(len(parts)), key=lambda k: isinstance(wider[k], Exchangeable))
    for k in (k for k in order if wider[k] is not reached[k]):
        added = len(wider[k].ids) - len(reached[k].ids)
        if rng is None:
            noise = np.zeros((*_rows(known, k).shape[:2], added))
        else:
            sizes = [
                added if j == k else part.noise_size + len(reached[j].ids) - len(part.axis.ids)
                for j, part in enumerate(parts)
            ]
            noise = rng.standard_normal((count, *sizes))
            for j in (j for j in range(len(parts)) if j != k):
                noise = _restored(parts[j].coloured(_rows(noise, j), reached[j]), noise, j)
            noise = _rows(noise, k) * wider[k].noise_scale(rng, (count, 1, added))
        known = _restored(parts[k].continued(wider[k], _rows(known, k), noise), known, k)
        reached[k] = wider[k]
    return known


def fresh_root(margins: Margins) -> np.ndarray:
    """A (draws, width, width) root of the covariance of one of many independent levels."""
    count = max(len(np.atleast_2d(value)) for _, values in margins for value in values.values())
    root = np.ones((count, 1, 1))
    for structure, values in margins:
        if structure.axes[0].has_levels:
            root = root * np.reshape(values["sigma"], (-1, 1, 1))
            continue
        part = _Margin(structure, values, count)
        size = part.noise_size
        own = part.coloured(np.broadcast_to(np.eye(size), (count, size, size)), part.axis)
        root = np.einsum("dij,dlk->dikjl", root, own).reshape(count, size * root.shape[1], -1)
    return root
