"""The file: ArviZ's groups, and one more with all that rebuilds the fit."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayes_sae import __version__
from bayes_sae.errors import DataError, LimitError, SAEError, SAEWarning, listing
from bayes_sae.files import atomic
from bayes_sae.models.base import Fit
from bayes_sae.models.saving.codec import decode, encode

# Raise this only if a stored value changes its meaning, and go on reading every older format.
FORMAT = 2
# From this format on a file ends with a seal: the mark, then the SHA-256 of all that precedes it.
# It lies outside HDF5, which ignores it, because some damage makes that library loop for ever.
_FIRST_SEALED = 2
_MARK = b"bayes-sae sha256 "
_SEAL_BYTES = len(_MARK) + 2 * hashlib.sha256().digest_size
_BLOCK_BYTES = 2**20
GROUP = "bayes_sae"
# The pointwise log likelihood is left out above this size, as loading can compute it again.
MOST_POINTWISE = 20_000_000
MOST_EXPANSION = 100


def save(fit: Fit[Any], path: str | os.PathLike[str]) -> None:
    """Write a fit, replacing any older file only once the new one is whole."""
    groups = {name: _writable(group) for name, group in fit.arviz_datasets(MOST_POINTWISE).items()}
    # The draws are in ArviZ's group already, so point there.
    written = {
        _identity(variable.values): str(name)
        for name, variable in groups.get("posterior", {}).items()
    }
    arrays: dict[str, Any] = {}

    def store(array: np.ndarray) -> list[str]:
        name = f"array_{len(arrays)}"
        twin = written.get(_identity(array))
        if twin and groups["posterior"][twin].values.tobytes() == array.tobytes():
            return ["posterior", twin]
        arrays[name] = f"{name}_size", array.ravel()
        return [GROUP, name]

    manifest = json.dumps({"parameters": _parameters(fit), "fit": encode(fit, store)}).encode()
    groups[GROUP] = xr.Dataset(arrays | {"manifest": ("byte", np.frombuffer(manifest, np.uint8))})
    groups["/"] = xr.Dataset(attrs={"bayes_sae_format": FORMAT, "bayes_sae_version": __version__})
    with atomic(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")
        seal = _seal(scratch, scratch.stat().st_size)
        with scratch.open("ab") as file:
            file.write(seal)


def _seal(path: Path, size: int) -> bytes:
    """The seal of a file's first bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, _BLOCK_BYTES):
            digest.update(file.read(min(_BLOCK_BYTES, size - start)))
    return _MARK + digest.hexdigest().encode()


def _is_sealed(path: Path) -> bool:
    """Whether a file ends with a seal. One that does not match is an error."""
    size = max(path.stat().st_size - _SEAL_BYTES, 0)
    with path.open("rb") as file:
        file.seek(size)
        found = file.read()
    if found.startswith(_MARK) and found != _seal(path, size):
        raise _damaged("its checksum does not match")
    return found.startswith(_MARK)


def _damaged(sign: str) -> DataError:
    return DataError(
        f"It is damaged, or was changed after it was saved: {sign}. Use another copy, or fit the "
        "model again."
    )


def _identity(array: np.ndarray) -> tuple[int, int, str]:
    return array.ctypes.data, array.size, array.dtype.str


def _parameters(fit: Fit[Any]) -> list[str]:
    return [str(name) for name in fit.parameters().index]


def _writable(group: xr.Dataset) -> xr.Dataset:
    """With text for all that is not numbers, such as dates, tuples and labels of mixed types."""
    texts = {
        name: (old.dims, np.array([str(each) for each in old.values.flat], str).reshape(old.shape))
        for name, old in group.variables.items()
        if not (isinstance(old.dtype, np.dtype) and old.dtype.kind in "biuf")
    }
    labels = {name: text for name, text in texts.items() if name in group.coords}
    values = {name: text for name, text in texts.items() if name not in labels}
    return group.drop_vars(texts).assign_coords(labels).assign(values)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that ``fit.save`` wrote, in this release or an earlier one.

    It gives the same estimates and criteria, and can predict on a new census. No code in the
    file is run, and a file that was damaged or changed is refused.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    written_by = __version__
    try:
        sealed = _is_sealed(path)
        with h5py.File(path, "r") as file:
            written_by = _check(file, path, sealed)
            manifest = json.loads(file[GROUP]["manifest"][()].tobytes())
            fit = decode(manifest["fit"], lambda place: file[place[0]][place[1]][()])
        if not isinstance(fit, Fit):
            raise TypeError("it holds no fit")
        _require_same_terms(manifest["parameters"], _parameters(fit))
    except (SAEWarning, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # Damage can show as any error, in any library.
        advice = ""
        if written_by != __version__:
            advice = f" It was written by bayes-sae {written_by}, and this is {__version__}."
        if isinstance(error, SAEError):
            raise type(error)(f"Cannot load {path.name!r}. {error}{advice}") from None
        raise DataError(
            f"{path.name!r} is damaged, or is not a saved fit ({error}).{advice}"
        ) from error
    return fit


def _check(file: h5py.File, path: Path, sealed: bool) -> str:
    """Refuse what no saved fit is, before any array is read. Give the version that wrote it."""
    if "bayes_sae_format" not in file.attrs:
        raise DataError("It is a NetCDF file, but not one that fit.save wrote.")
    version = np.ravel(file.attrs["bayes_sae_format"])[0]
    written_by = np.ravel(file.attrs["bayes_sae_version"]).astype(str)[0]
    if version > FORMAT:
        raise DataError(
            f"It is in format {version}, from bayes-sae {written_by}; this release reads up to "
            f"format {FORMAT}. Upgrade bayes-sae."
        )
    # Before the groups are walked: a file that lost its end can make HDF5 abort there.
    if not sealed and version not in range(1, _FIRST_SEALED):
        raise _damaged("its checksum is missing")
    if _unpacked_size(file) > MOST_EXPANSION * path.stat().st_size:
        raise LimitError(
            f"It would unpack to over {MOST_EXPANSION} times its size, which no saved fit does."
        )
    return str(written_by)


def _unpacked_size(group: h5py.Group) -> int:
    """The bytes of every array, none of which may lie in another file, as HDF5 would allow."""
    size = 0
    for name in group:
        item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        if isinstance(item, h5py.Group):
            size += _unpacked_size(item)
        elif item is None or item.external or item.is_virtual:
            raise DataError(f"Its part {name!r} points elsewhere, which no saved fit does.")
        else:
            size += item.nbytes
    return size


def _require_same_terms(stored: list[str], rebuilt: list[str]) -> None:
    """Stored numbers go by position, so a library that orders terms anew must not pass unseen."""
    if [name for name in rebuilt if name in stored] != stored:
        raise DataError(
            f"It was fitted with the parameters {listing(stored)}, but its model now has "
            f"{listing(rebuilt)}. Fit it again, or load it with the versions that saved it."
        )
