"""All that differs between PyMC 5 and PyMC 6, with the ArviZ and nutpie that come with each."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


def arviz() -> Any:
    """The ArviZ module."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 on import, which this package is ready for.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except OSError:  # It notes the day in the user's cache, which may be read-only.
            with _spare_home():
                import arviz

    return arviz


@contextmanager
def _spare_home() -> Iterator[None]:
    names = ("HOME", "XDG_CACHE_HOME")
    before = {name: os.environ[name] for name in names if name in os.environ}
    os.environ.update(dict.fromkeys(names, _spare_folder()))
    try:
        yield
    finally:
        for name in names:
            del os.environ[name]
        os.environ.update(before)


def prepare_pymc() -> None:
    """Call before PyMC is imported, so that it is quiet and has a folder to compile in."""
    arviz()
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))
    writable = any(at.is_dir() and os.access(at, os.W_OK) for at in (home / ".pytensor", home))
    if not writable and "compiledir" not in flags and "PYTENSORRC" not in os.environ:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_spare_folder()}".lstrip(",")


@cache
def _spare_folder() -> str:
    """A folder for caches, which lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="bayes-sae-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_arviz_1() -> bool:
    return int(arviz().__version__.split(".")[0]) >= 1


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What ArviZ's functions take, from xarray datasets."""
    import xarray

    return xarray.DataTree.from_dict(groups) if is_arviz_1() else arviz().InferenceData(**groups)


def power_scaling(draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """The sensitivity of each column of draws to a power of a density, whose log is given."""
    import xarray

    if np.ptp(log_density) < 1e-9:  # Every power of a flat density is the same.
        return np.zeros(draws.shape[1])
    dims = ("chain", "draw")
    posterior = xarray.Dataset({"x": ((*dims, "column"), draws[None])})
    logs = xarray.Dataset({"x": (dims, log_density[None])})
    if is_arviz_1():  # Its psense reads the tree in a way that xarray has deprecated.
        lower, upper = (logs["x"].azstats.power_scale_lw(alpha=a, dim=dims) for a in (0.99, 1.01))
        weights = [np.exp(each) / np.exp(each).sum() for each in (lower, upper)]
        found = posterior.azstats.power_scale_sense(
            lower_w=weights[0],
            upper_w=weights[1],
            lower_alpha=0.99,
            upper_alpha=1.01,
            sample_dims=dims,
        )
    else:
        groups = {"posterior": posterior, "log_prior": logs}
        found = arviz().psens(inference_data(groups), component="prior")
    return np.atleast_1d(found["x"].to_numpy())
