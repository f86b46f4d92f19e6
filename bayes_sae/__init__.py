"""Bayesian small area estimation, with the classical methods beside it.

Names are imported on first use, so that the command line and classical fits start quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_MODULES = {
    "datasets": "datasets",
    "neighbours": "spatial.neighbours",
    "plots": "reporting.plots",
    "simulation": "simulation",
}
_HOMES = {
    "errors": ["SAEError", "SAEWarning"],
    "data.reading": ["read_table"],
    "data.standardisation": ["expected_counts"],
    "effects": [
        "AR1", "BYM", "BYM2", "CAR", "GP", "ICAR", "IID", "Interaction", "Leroux", "Multivariate",
        "RandomWalk", "SAR", "Smooth", "Varying",
    ],
    "priors": ["Prior"],
    "estimates": ["Estimates", "cross_check"],
    "survey": ["Survey"],
    "models.comparison": ["compare"],
    "models.fay_herriot": ["FayHerriot"],
    "models.glmm": ["GLMM"],
    "models.nested_error": ["NestedError", "compare_variances"],
    "models.saving": ["load"],
    "models.spatial_regression": ["SpatialRegression"],
}  # fmt: skip
HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_MODULES, *HOME_OF])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in HOME_OF:
        return getattr(import_module(f"{__name__}.{HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
