"""How far estimators fell from the truth, by area and overall."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sae.errors import plural
from bayes_sae.simulation.replicate import RECORDED, ReplicateResult


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the replicates that have a value."""
    return _ratio(np.nansum(values, axis=0), np.sum(~np.isnan(values), axis=0))


def _measures(truth: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    estimate, se, lower, upper = np.moveaxis(values, -1, 0)
    error = estimate - truth
    count = np.sum(~np.isnan(error), axis=0)
    bias, mse = _mean(error), _mean(error**2)
    size = np.abs(_mean(np.where(np.isnan(error), np.nan, truth)))
    covered = np.where(np.isnan(lower + upper + truth), np.nan, (lower <= truth) & (truth <= upper))
    return {
        "truth": _mean(truth),
        "replicates": count,
        "bias": bias,
        "bias_se": np.sqrt(_ratio(_mean((error - bias) ** 2), count - 1)),
        "mse": mse,
        "relative_bias": _ratio(bias, size),
        "relative_rmse": _ratio(np.sqrt(mse), size),
        "estimated_mse": _mean(se**2),
        "variance_relative_bias": _ratio(_mean(se**2) - mse, mse),
        "variance_relative_rmse": _ratio(np.sqrt(_mean((se**2 - mse) ** 2)), mse),
        "intervals": np.sum(~np.isnan(covered), axis=0),
        "coverage": _mean(covered),
        "width": _mean(upper - lower),
    }


def _texts(names: Sequence[str], texts: Sequence[np.ndarray], column: str) -> pd.DataFrame:
    rows = [
        (name, replicate, str(each[k]))
        for k, name in enumerate(names)
        for replicate, each in enumerate(texts)
        if each[k]
    ]
    return pd.DataFrame(rows, columns=["estimator", "replicate", column])


class Study:
    """The result of `run`. Relative measures are fractions, not percentages.

    Attributes
    ----------
    replicates, seed : int
    failures : DataFrame
        A row for each time that an estimator raised: ``estimator``, ``replicate`` and ``error``.
    warnings : DataFrame
        The same for the package's warnings, such as of a fit that did not converge.
    """

    def __init__(
        self,
        targets: pd.DataFrame,
        names: Sequence[str],
        outcomes: Sequence[ReplicateResult],
        seed: int,
    ) -> None:
        self.replicates, self.seed = len(outcomes), seed
        self._targets, self._names = targets.drop(columns="truth"), list(names)
        self._truth = np.array([outcome.truth for outcome in outcomes])
        self._values = np.stack([outcome.values for outcome in outcomes], axis=1)
        self.failures = _texts(names, [outcome.errors for outcome in outcomes], "error")
        self.warnings = _texts(names, [outcome.warnings for outcome in outcomes], "warning")

    def by_area(self) -> pd.DataFrame:
        """Every measure for each estimator, indicator and area.

        An area's measures are over the ``replicates`` in which the estimator gave it a value.
        Relative measures are missing where the true value is zero.
        """
        parts = [
            self._targets.assign(estimator=name, **_measures(self._truth, values))
            for name, values in zip(self._names, self._values, strict=True)
        ]
        return pd.concat(parts, ignore_index=True)

    def overall(self) -> pd.DataFrame:
        """Means over areas, for each estimator and indicator.

        ``marb`` is the mean absolute relative bias and ``mrrmse`` the mean relative root MSE, over
        the ``areas`` that have them. ``failed`` and ``warned`` count replicates, and ``missing``
        is the share of all areas and replicates left without an estimate.
        """
        table = self.by_area()
        for column in ("relative_bias", "variance_relative_bias"):
            table[column] = table[column].abs()
        table["missing"] = 1 - table["replicates"] / self.replicates
        summary = table.groupby(["estimator", "indicator"], sort=False).agg(
            marb=("relative_bias", "mean"),
            mrrmse=("relative_rmse", "mean"),
            mse=("mse", "mean"),
            estimated_mse=("estimated_mse", "mean"),
            variance_marb=("variance_relative_bias", "mean"),
            variance_mrrmse=("variance_relative_rmse", "mean"),
            coverage=("coverage", "mean"),
            width=("width", "mean"),
            areas=("relative_rmse", "count"),
            missing=("missing", "mean"),
        )
        for column, rows in {"failed": self.failures, "warned": self.warnings}.items():
            summary[column] = [int((rows["estimator"] == name).sum()) for name, _ in summary.index]
        return summary

    def to_frame(self) -> pd.DataFrame:
        """Every estimate of every replicate, beside its true value."""
        table = pd.concat([self._targets] * self.replicates, ignore_index=True)
        table["replicate"] = np.repeat(np.arange(self.replicates), len(self._targets))
        table["truth"] = self._truth.ravel()
        parts = [
            table.assign(
                estimator=name, **{c: values[..., k].ravel() for k, c in enumerate(RECORDED)}
            )
            for name, values in zip(self._names, self._values, strict=True)
        ]
        return pd.concat(parts, ignore_index=True)

    def problems(self) -> list[str]:
        return [
            f"{name!r} failed in {len(rows):,} of {plural(self.replicates, 'replicate')}, first "
            f"with {rows['error'].iloc[0]}"
            for name, rows in self.failures.groupby("estimator", sort=False)
        ]

    def __repr__(self) -> str:
        title = f"Simulation study of {plural(self.replicates, 'replicate')}"
        table = self.overall().to_string(float_format="{:.3g}".format)
        return "\n".join([title, table, *self.problems()])
