"""Ranking fits of the same observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.design import Design
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import ConvergenceWarning, DataError, SpecificationError, listing, warn
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.checking import CrossValidation


def compare(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Rank fits of the same observations by how well they predict, the best first.

    Densities are those of the response as you gave it, so fits with different transforms can be
    compared. Observations are matched by area id and value.

    Parameters
    ----------
    fits : dict
        By name: Bayesian fits, or classical fits, or results of ``fit.cross_validate``.

    Returns
    -------
    DataFrame
        For Bayesian fits, the columns of ``fit.criteria()``, with ``elpd_diff`` from the best fit,
        its standard error ``elpd_diff_se``, and the stacking ``weight``: the fit's share in the
        mixture that predicts best (Yao and others 2018). A difference under 4, or under two
        standard errors, settles nothing. Cross-validations give ``elpd`` and the same three.
        Classical fits give ``aic``, ``bic``, ``aic_diff`` and Akaike's ``weight``.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> counties = sae.datasets.load("nc_sids")
    >>> formulas = {"plain": "SID74 ~ 1", "covariate": "SID74 ~ I(NWBIR74 / BIR74)"}
    >>> fits = {
    ...     name: sae.GLMM(formula, counties, area="FIPS", exposure="BIR74").fit(seed=1)
    ...     for name, formula in formulas.items()
    ... }
    >>> sae.compare(fits).index[0]
    'covariate'

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC, *Statistics and Computing* 27.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise SpecificationError(
            'compare takes a dict of two or more fits by name, such as {"bym2": a, "iid": b}.'
        )
    rankers: dict[type, Any] = {CrossValidation: _by_folds, BayesianFit: _by_loo, Fit: _by_aic}
    kinds: dict[type, list[str]] = {}
    for name, fit in fits.items():
        kind = next((kind for kind in rankers if isinstance(fit, kind)), None)
        if kind is None:
            raise SpecificationError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Pass what model.fit() returns."
            )
        kinds.setdefault(kind, []).append(name)
    if len(kinds) > 1:
        words = {CrossValidation: "cross-validations", BayesianFit: "Bayesian", Fit: "classical"}
        found = "; ".join(f"{words[kind]}: {listing(names)}" for kind, names in kinds.items())
        raise SpecificationError(
            f"These have no criterion in common ({found}). Compare those of one kind at a time."
        )
    return rankers[next(iter(kinds))](fits).rename_axis("model")


def _by_loo(fits: Mapping[str, BayesianFit[Any]]) -> pd.DataFrame:
    orders = _aligned(fits)
    if unsettled := [name for name, fit in fits.items() if not fit.diagnostics.converged]:
        warn(
            f"The criteria of {listing(unsettled)} cannot be trusted: see fit.diagnostics.",
            ConvergenceWarning,
        )
    table = pd.DataFrame([fit.criteria().to_dict() for fit in fits.values()], index=list(fits))
    elpd = np.array([fit.loo.elpd[orders[name]] for name, fit in fits.items()])
    first = table[["elpd_loo", "elpd_loo_se"]]
    parts = [first, _differences(elpd, table.index), table.drop(columns=first.columns)]
    return pd.concat(parts, axis=1).sort_values("elpd_loo", ascending=False, kind="stable")


def _by_folds(results: Mapping[str, CrossValidation]) -> pd.DataFrame:
    orders = _aligned({name: result.fit for name, result in results.items()})
    tables = {name: result.pointwise.iloc[orders[name]] for name, result in results.items()}
    (first, table), *others = tables.items()
    for name, other in others:
        if not np.array_equal(pd.factorize(table["fold"])[0], pd.factorize(other["fold"])[0]):
            raise SpecificationError(
                f"{first!r} and {name!r} were cross-validated on different folds. Give both the "
                "same arguments, and the same seed."
            )
    elpd = np.array([other["elpd"] for other in tables.values()])
    found = _differences(elpd, pd.Index(results), pd.factorize(table.iloc[:, 0])[0])
    found.insert(0, "elpd", [result.elpd for result in results.values()])
    found.insert(1, "elpd_se", [result.elpd_se for result in results.values()])
    return found.sort_values("elpd", ascending=False, kind="stable")


def _by_aic(fits: Mapping[str, Fit[Any]]) -> pd.DataFrame:
    _aligned(fits)
    rows = [fit.criteria().reindex(["log_likelihood", "aic", "bic"]) for fit in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), dtype=float)
    if len(lacking := table.index[table["aic"].isna()]):
        raise SpecificationError(
            f"There is no AIC for {listing(lacking)}, whose method or transform gives no "
            "likelihood of the response. Fit by maximum likelihood, or by NUTS."
        )
    table["aic_diff"] = table["aic"] - table["aic"].min()
    weights = np.exp(-table["aic_diff"] / 2)
    return table.assign(weight=weights / weights.sum()).sort_values("aic", kind="stable")


def _differences(
    elpd: np.ndarray, names: pd.Index, areas: np.ndarray | None = None
) -> pd.DataFrame:
    """From pointwise densities, (fits, observations). Terms of one area count as dependent."""
    from bayes_sae.bayes.criteria import standard_error

    gaps = elpd - elpd[np.argmax(elpd.sum(axis=1))]
    errors = [standard_error(gap if areas is None else np.bincount(areas, gap)) for gap in gaps]
    columns = {"elpd_diff": gaps.sum(axis=1), "elpd_diff_se": errors, "weight": _stacking(elpd)}
    return pd.DataFrame(columns, names)


def _stacking(elpd: np.ndarray) -> np.ndarray:
    """The weights that maximise Σᵢ log Σₖ wₖ·exp(elpdₖᵢ)."""
    from scipy.optimize import minimize

    density = np.exp(elpd - elpd.max(axis=0))
    count, size = density.shape

    # With this penalty the maximum sums to 1 by itself, so bounds are the only constraints.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixture = weights @ density
        return size * weights.sum() - np.log(mixture).sum(), size - density @ (1 / mixture)

    start, options = np.full(count, 1 / count), {"ftol": 1e-15, "gtol": 1e-8}
    found = minimize(loss, start, jac=True, bounds=[(1e-12, 1)] * count, options=options).x
    return np.round(found / found.sum(), 10)


def _observed(fit: Fit[Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that a fit's likelihood covers, and their area keys, values and weights."""
    model, weights = fit.model, 1.0
    if isinstance(fit, BayesianFit):
        rows, values = model.observations(), model.latent.likelihood.observed
        weights = model.latent.weighted(1.0)
    else:
        response = Design(model.formula, model.data, area=model.area, offsets=True).response
        rows, values = model.data[~np.isnan(response)], response[~np.isnan(response)]
    # Single precision forgives a value that went through a text file.
    values = np.nan_to_num(np.asarray(values, dtype=np.float32), nan=-np.inf)
    keys = {"area": id_keys(rows[model.area]), "value": values, "weight": np.float32(weights)}
    return rows, pd.DataFrame(keys).assign(label=rows.index.map(str))


def _aligned(fits: Mapping[str, Fit[Any]]) -> dict[str, np.ndarray]:
    """For each fit, the order of its observations that pairs them with the others'."""
    seen = {name: _observed(fit) for name, fit in fits.items()}
    bayesian = {name: fit for name, fit in fits.items() if isinstance(fit, BayesianFit)}
    lacking = [
        name for name, fit in bayesian.items() if not fit.model.latent.likelihood.has_density
    ]
    if 0 < len(lacking) < len(fits):
        raise SpecificationError(
            f"The transform of {listing(lacking)} gives an estimate of exactly 0 or 1 no density, "
            "so it can be compared only with fits that have the same transform."
        )
    (first, (rows, keys)), *others = seen.items()
    for name, (_, other) in others:
        for columns, problem in [
            (["area", "value"], "Fit both to the same rows and response; use transform= rather "
             "than transforming the column, and look for responses missing from one table."),
            (["area", "value", "weight"], "Their weights differ: give both the same."),
        ]:  # fmt: skip
            gap = keys[columns].value_counts().sub(other[columns].value_counts(), fill_value=0)
            if gap.any():
                raise DataError(
                    f"{first!r} and {name!r} are fits of different observations ({len(keys):,} and "
                    f"{len(other):,} of them), which disagree in the areas "
                    f"{listing(gap[gap != 0].index.unique('area'))}. {problem}"
                )
    # Equal values within an area are told apart by their row labels, or else by shared columns.
    by = ["area", "value", "weight", "label"]
    orders = {name: keys.sort_values(by).index.to_numpy() for name, (_, keys) in seen.items()}
    labels = [seen[name][1]["label"].to_numpy()[order] for name, order in orders.items()]
    if keys["label"].is_unique and all(np.array_equal(labels[0], other) for other in labels):
        return orders
    shared = [c for c in rows if c != "geometry" and all(c in r for r, _ in seen.values())]
    for name, (rows, keys) in seen.items():
        ties = {f"tie {c}": pd.factorize(rows[c].astype(str), sort=True)[0] for c in shared}
        orders[name] = keys.assign(**ties).sort_values([*by[:3], *ties]).index.to_numpy()
    return orders
