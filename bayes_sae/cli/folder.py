"""The folder of results, kept whole whenever a run is interrupted.

The fit is put in place as soon as it exists. The other files are written aside and moved in
together at the end. In between, a note says that the folder holds parts of two runs.
"""

import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayes_sae.errors import SpecificationError, listing
from bayes_sae.files import atomic, checksum
from bayes_sae.models.base import Fit

FIT, RECORD, NOTE = "fit.nc", "run.json", "UNFINISHED.txt"
# Not every run writes these, so another file of such a name is no obstacle until one does.
_OPTIONAL = ("map.png", "impacts.csv", "report.html")
_NOTE_TEXT = """\
A run into this folder is going on, or was interrupted. Every file here is whole, but fit.nc may be
newer than the others. To finish without fitting again, repeat the command with --resume.
"""


class Folder:
    """Where a run writes."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise SpecificationError(f"--out must be a folder, but {str(path)!r} is a file.")
        self.path, self.aside = path, path / ".bayes-sae-writing"
        self._record = _earlier_record(path / RECORD)
        note = path / NOTE
        self._interrupted = note.is_file() and note.read_text(errors="replace") == _NOTE_TEXT

    @contextmanager
    def writing(self, names: Iterable[str], inputs: Iterable[Path]) -> Iterator[None]:
        """Make sure that the files can be written, and that none is an input or the user's."""
        names = list(names)
        read = [path.resolve() for path in inputs]
        for name in [*names, FIT, RECORD, NOTE, *self._record["files"]]:
            target = (self.path / name).resolve()
            if clash := next((path for path in read if target.is_relative_to(path)), None):
                raise SpecificationError(
                    f"The results would be written over or into the input {str(clash)!r}. Give "
                    "another folder with --out."
                )
        self._require_own([*(name for name in names if name not in _OPTIONAL), FIT, RECORD, NOTE])
        shutil.rmtree(self.aside, ignore_errors=True)  # Left by a run that was killed.
        self.aside.mkdir(parents=True)
        try:
            yield
        finally:
            shutil.rmtree(self.aside, ignore_errors=True)

    def holds_fit(self, key: str) -> bool:
        """Whether the saved fit is the one that was recorded under this key."""
        saved = self.path / FIT
        return saved.is_file() and self._record.get("fit") == {
            "key": key,
            "sha256": checksum(saved),
        }

    def keep_fit(self, fit: Fit[Any], key: str) -> None:
        """Save the fit, ahead of everything else."""
        fit.save(self.aside / FIT)
        self._require_own([FIT])
        self._note(fit={"key": key, "sha256": checksum(self.aside / FIT)})
        (self.aside / FIT).replace(self.path / FIT)

    def publish(self, **record: Any) -> list[str]:
        """Move in what was written aside, and remove what only an earlier run wrote."""
        files = {file.name: checksum(file) for file in sorted(self.aside.iterdir())}
        self._require_own(files, " The fit is kept: add --resume to use it.")
        earlier = self._record["files"]
        self._note(files=earlier | files)
        for name in files:
            (self.aside / name).replace(self.path / name)
        for file in list(self.path.iterdir()):
            # A file that was edited since is the user's.
            stale = file.name in earlier and file.name not in files
            if stale and file.is_file() and checksum(file) == earlier[file.name]:
                file.unlink()
        self._write_record({**record, "fit": self._record["fit"], "files": files})
        (self.path / NOTE).unlink()
        return [*files, FIT, RECORD]

    def _require_own(self, names: Iterable[str], more: str = "") -> None:
        others = [n for n in names if os.path.lexists(self.path / n) and not self._is_own(n)]
        if others:
            them = "it" if len(others) == 1 else "them"
            raise SpecificationError(
                f"The results would replace {listing(others)} in {str(self.path)!r}, which no run "
                f"wrote, or which someone has changed since. Move or delete {them}, or give "
                f"another folder with --out.{more}"
            )

    def _is_own(self, name: str) -> bool:
        """Whether a file is as an earlier run left it."""
        if name in (NOTE, RECORD):
            return self._interrupted if name == NOTE else "fit" in self._record
        recorded = self._record["files"] | {FIT: self._record.get("fit", {}).get("sha256")}
        file = self.path / name
        if not recorded.get(name) or not file.is_file():
            return False
        # The record is written ahead of the files, so after an interruption they may be older.
        return self._interrupted or checksum(file) == recorded[name]

    def _note(self, **changes: Any) -> None:
        (self.aside / NOTE).write_text(_NOTE_TEXT)
        (self.aside / NOTE).replace(self.path / NOTE)
        self._write_record(self._record | changes)

    def _write_record(self, record: dict[str, Any]) -> None:
        self._record = record
        write_json(record, self.aside / RECORD)
        (self.aside / RECORD).replace(self.path / RECORD)


def _earlier_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        record = None
    usable = isinstance(record, dict) and all(
        isinstance(record.get(key), dict) for key in ("files", "fit")
    )
    return record if usable else {"files": {}}


def write_json(content: Any, path: Path) -> None:
    """Write strict JSON, with null for a number that is not finite."""
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(_plain(content), indent=2, default=str) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
