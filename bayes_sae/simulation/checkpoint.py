"""Finished replicates on disk, so that a study can be resumed or extended."""

import hashlib
import inspect
import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import SpecificationError, listing
from bayes_sae.files import atomic
from bayes_sae.simulation.replicate import Experiment, ReplicateResult


def _digest(table: pd.DataFrame) -> str:
    rows = pd.util.hash_pandas_object(pd.DataFrame(table), index=False).to_numpy()
    return hashlib.sha256(rows.tobytes()).hexdigest()


def _code(function: Any) -> list[Any]:
    """What can be seen of a function: its source text, and any plain arguments bound to it."""
    if isinstance(function, partial):
        bound = [*enumerate(function.args), *sorted(function.keywords.items())]
        plain = [[k, repr(v)] for k, v in bound if isinstance(v, str | int | float)]
        return [*_code(function.func), *plain]
    try:
        return [hashlib.sha256(inspect.getsource(function).encode()).hexdigest()]
    except (OSError, TypeError):
        return []


class Checkpoint:
    """A folder that belongs to one study, with a file for each replicate."""

    def __init__(self, folder: str | os.PathLike[str], experiment: Experiment) -> None:
        self.folder = Path(folder)
        population = experiment.population_of(0)
        identity = {
            "seed": experiment.seed,
            "level": experiment.level,
            "population": _digest(population),
            "sample": _digest(experiment.sample_of(population, 0)),
            "true values": _digest(experiment.targets),
            "estimators": [[name, *_code(f)] for name, f in experiment.estimators.items()],
        }
        record = self.folder / "study.json"
        if record.exists():
            saved = json.loads(record.read_text())
            if changed := [part for part in identity if saved.get(part) != identity[part]]:
                raise SpecificationError(
                    f"The checkpoint {str(folder)!r} holds a study that differs in "
                    f"{listing(changed)}. Name another folder, or delete this one."
                )
        elif self.folder.is_file() or any(self.folder.glob("replicate-*.npz")):
            raise SpecificationError(
                f"{str(folder)!r} is not a checkpoint that can be resumed. Name another folder."
            )
        else:
            with atomic(record) as scratch:
                scratch.write_text(json.dumps(identity, indent=1))

    def _path(self, replicate: int) -> Path:
        return self.folder / f"replicate-{replicate:06d}.npz"

    def read(self, replicates: int) -> dict[int, ReplicateResult]:
        outcomes = {}
        for replicate in range(replicates):
            if self._path(replicate).exists():
                with np.load(self._path(replicate)) as arrays:
                    outcomes[replicate] = ReplicateResult(**arrays)
        return outcomes

    def write(self, replicate: int, outcome: ReplicateResult) -> None:
        with atomic(self._path(replicate)) as scratch:
            np.savez(scratch, **vars(outcome))
