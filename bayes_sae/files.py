"""Writing files so that an interruption never damages an older one, and their checksums."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which replaces it once the block has succeeded."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    # The suffix is kept because writers choose their format from it.
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _within(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """All that a folder holds, through links too, entering no folder twice."""
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if not entry.is_dir():
            yield entry
        elif entry.resolve() not in seen:
            yield from _within(entry, seen)


def checksum(path: Path) -> str:
    """The SHA-256 of a file; for a folder or a Shapefile, of its files' own in order of name."""
    if path.is_dir() or path.suffix.lower() == ".shp":
        near = _within(path, set()) if path.is_dir() else path.parent.iterdir()
        parts = sorted(p for p in near if p.is_file() and (path.is_dir() or p.stem == path.stem))
    else:
        parts = [path]
    sums = []
    for part in parts:
        with part.open("rb") as file:
            sums.append(hashlib.file_digest(file, "sha256").hexdigest())
    return sums[0] if parts == [path] else hashlib.sha256("".join(sums).encode()).hexdigest()
