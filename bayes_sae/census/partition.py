"""Bringing the rows of a domain together, on disk if they do not fit in memory."""

import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayes_sae.census.model import Rows, positions_by
from bayes_sae.errors import LimitError

MEMORY_BYTES = 2**27  # held before spilling
PIECE_UNITS = 2**14
_LONE_UNITS = 2**12  # From this size on a label has its own task, which then waits for no other.
MOST_UNITS = 30_000_000  # simulated together


class Shelf:
    """Rows filed under piece numbers. Spilled files are private, and are removed on exit."""

    def __init__(self) -> None:
        self._held: dict[int, list[Rows]] = {}
        self._bytes = 0
        self._folder: Path | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def add(self, piece: int, rows: Rows) -> None:
        """File more rows of a piece."""
        self._held.setdefault(piece, []).append(rows)
        self._bytes += _bytes(rows)
        if self._bytes > MEMORY_BYTES:
            self._spill()

    def _spill(self) -> None:
        try:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="bayes-sae-"))
            for piece, parts in self._held.items():
                with (self._folder / str(piece)).open("ab") as file:
                    pickle.dump(Rows.join(parts), file, protocol=5)
        except OSError as error:
            raise LimitError(
                f"The census could not be sorted into domains in {tempfile.gettempdir()!r} "
                f"({error}). Set the TMPDIR environment variable to a disk with more room."
            ) from error
        self._held, self._bytes = {}, 0

    def take(self, numbers: Iterable[int]) -> "Pieces":
        """Hand over pieces to which nothing more will be added."""
        held = {number: self._held.pop(number, []) for number in numbers}
        self._bytes -= sum(_bytes(rows) for parts in held.values() for rows in parts)
        return Pieces(held, self._folder)


def _bytes(rows: Rows) -> int:
    return sum(array.nbytes for array in rows.arrays)


class Pieces:
    """Pieces that are read when wanted, or when they are sent to another process."""

    def __init__(self, held: dict[int, list[Rows]], folder: Path | None) -> None:
        self._held, self._folder = held, folder

    def __iter__(self) -> Iterator[Rows]:
        return map(self._whole, self._held)

    def _whole(self, piece: int) -> Rows:
        parts = list(self._held[piece])
        if self._folder and (self._folder / str(piece)).exists():
            with (self._folder / str(piece)).open("rb") as file:
                while file.peek(1):
                    parts.append(pickle.load(file))
        return Rows.join(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def by_piece(rows: Rows, pieces: np.ndarray) -> list[Rows]:
    """The rows of each piece, without those of piece −1."""
    kept = np.flatnonzero(pieces >= 0)
    return [rows[kept[index]] for index in positions_by(pieces[kept])]


def linked_cells(levels: Sequence[np.ndarray]) -> np.ndarray:
    """Label cells so that no domain, at any level, spans two labels."""
    label = np.arange(len(levels[0]))
    while True:
        before = label
        for domain in levels:
            lowest = np.full(domain.max() + 1, len(label))
            np.minimum.at(lowest, domain, label)
            label = lowest[domain]
        if np.array_equal(before, label):
            return label


def plan_pieces(
    cells: np.ndarray, label: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The piece of every cell (−1 if it has none), and the cells of each task.

    A task holds whole labels, and a piece whole cells. Both depend on the sizes alone.
    """
    sizes = np.bincount(label[cells], units[cells])
    largest, lone = sizes.max(initial=0), sizes >= _LONE_UNITS
    if largest > MOST_UNITS:
        raise LimitError(
            f"These indicators need {largest:,.0f} units simulated together, and the limit is "
            f"{MOST_UNITS:,}. Ask for them on smaller domains; means and poverty measures under "
            "normal errors have no such limit."
        )
    piece_of_cell = np.full(len(units), -1)
    tasks: list[list[int]] = []
    piece, in_piece, in_task, last = -1, 0, PIECE_UNITS, -1
    for cell in cells[np.lexsort((label[cells], lone[label[cells]]))].tolist():
        if label[cell] != last and (in_task >= PIECE_UNITS or lone[label[cell]]):
            tasks.append([])
            in_task, in_piece = 0, PIECE_UNITS
        if units[cell]:
            if in_piece >= PIECE_UNITS:
                piece, in_piece = piece + 1, 0
            piece_of_cell[cell] = piece
        tasks[-1].append(cell)
        in_piece, in_task, last = in_piece + units[cell], in_task + units[cell], label[cell]
    return piece_of_cell, [np.sort(task) for task in tasks]
