"""Moran's I: whether neighbours are more alike than other areas."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.columns import numbers, require_columns
from bayes_sae.errors import DataError, SpecificationError, choose
from bayes_sae.spatial.matrices import WEIGHTINGS, adjacency, to_legacy


def moran(
    table: pd.DataFrame,
    column: str,
    *,
    area: str,
    graph: Any,
    weights: str = "row_standardised",
    permutations: int = 999,
    seed: int = 0,
) -> pd.Series:
    """Moran's I of a variable, with a test of no spatial autocorrelation.

    With z the centred values, I = (n / ΣΣw) · z'Wz / z'z. Islands count in n and in z'z.

    Parameters
    ----------
    table : DataFrame
        One row for each area of the graph, in any order.
    column, area : str
        The columns of values and of area ids.
    graph : libpysal Graph or W
    weights : {"row_standardised", "binary"}
    permutations : int
        How many times to shuffle the values over the map; 0 for none.
    seed : int

    Returns
    -------
    Series
        ``statistic``; its ``expected`` value and ``variance`` over all shuffles; ``z``; and
        two-sided p-values from z (``p_value``) and from the shuffles (``p_permutation``).

    Examples
    --------
    >>> import bayes_sae as sae
    >>> counties = sae.datasets.load("nc_sids")
    >>> graph = sae.neighbours.contiguity(counties, area="FIPS")
    >>> test = sae.neighbours.moran(counties, "SIDR74", area="FIPS", graph=graph)
    >>> print(f"{test['statistic']:.2f}")
    0.23

    References
    ----------
    Moran (1950).
    """
    weigh = choose(WEIGHTINGS, weights, "weighting")
    for name, value in {"permutations": permutations, "seed": seed}.items():
        if not pd.api.types.is_integer(value) or value < 0:
            raise SpecificationError(f"{name} must be a whole number from 0 up, not {value!r}.")
    require_columns(table, [area, column])
    found = adjacency(graph, symmetric=False, user="moran")
    values = numbers(table, column, area=area)[found.rows_of(table[area])]
    return morans_i(
        values, weigh(found.weights), permutations=permutations, seed=seed, what=repr(column)
    )


def morans_i(
    values: np.ndarray,
    weights: sparse.csr_array,
    *,
    permutations: int = 0,
    seed: int = 0,
    what: str = "the values",
) -> pd.Series:
    """As `moran`, for values in the order of the rows of ``weights``, which are used as given."""
    if len(values) < 4 or not weights.nnz:
        raise DataError("Moran's I needs at least 4 areas, and some that are neighbours.")
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise DataError(f"Moran's I needs {what} to be finite and to vary between areas.")
    from esda.moran import Moran

    centred = (values - values.mean()) / values.std()
    with np.errstate(divide="ignore", invalid="ignore"):
        test = Moran(centred, to_legacy(weights), transformation="O", permutations=0)
    require_testable(test.EI, test.VI_rand)
    result = {
        "statistic": test.I,
        "expected": test.EI,
        "variance": test.VI_rand,
        "z": test.z_rand,
        "p_value": test.p_rand,
    }
    if permutations:
        # Shuffled here because esda draws from NumPy's global generator.
        generator = np.random.default_rng(seed)
        shuffles = (generator.permutation(centred) for _ in range(permutations))
        gaps = np.array([z @ (weights @ z) for z in shuffles]) / weights.sum() - test.I
        tail = min((gaps >= -1e-12).sum(), (gaps <= 1e-12).sum())
        result["p_permutation"] = min(1, 2 * (tail + 1) / (permutations + 1))
    return pd.Series(result, dtype=float, name="moran")


def require_testable(expected: float, variance: float) -> None:
    """Refuse a graph on which Moran's I cannot vary."""
    if not variance > 1e-10 * expected**2:
        raise DataError(
            "Moran's I is the same however the values are arranged, as when all areas are "
            "neighbours of each other. Use a graph with fewer links."
        )
