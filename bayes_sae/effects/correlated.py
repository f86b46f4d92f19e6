"""A free covariance matrix between a few copies of an effect."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayes_sae.effects.axes import Axis
from bayes_sae.effects.base import SIGMA, Structure
from bayes_sae.effects.component import Component
from bayes_sae.numerics.expression import Value, concatenate
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values

MOST_COPIES = 10


def correlated(axis: Axis, units: np.ndarray | None = None) -> Structure:
    """A free covariance. Independent beta partial correlations give the LKJ prior (Joe 2006).

    ``units`` multiply the scales of the default priors of the SDs.
    """
    k, labels = len(axis.ids), [str(label) for label in axis.ids]
    pairs = list(combinations(range(k), 2))
    parameters = [
        replace(SIGMA, name=f"sigma[{label}]", unit=1.0 if units is None else float(units[j]))
        for j, label in enumerate(labels)
    ]
    for j, i in pairs:
        beta = Prior("Beta", alpha=(k - j) / 2, beta=(k - j) / 2)
        parameters.append(Parameter(f"partial[{j},{i}]", beta, upper=1.0, auxiliary=True))

    def root(v: Values) -> list[list[Value]]:
        """The Cholesky factor of the correlation matrix, by rows."""
        rows = []
        for i in range(k):
            row, left = [], 1.0
            for j in range(i):
                share = v[f"partial[{j},{i}]"]
                row.append((2.0 * share - 1.0) * np.sqrt(left))
                left = left * 4.0 * share * (1.0 - share)
            rows.append([*row, np.sqrt(left)])
        return rows

    def components(v: Values) -> list[Component]:
        sigma = [v[f"sigma[{label}]"] for label in labels]
        if k == 1:
            return [Component.standard(1, sigma[0])]
        lower = [[sigma[i] * entry for entry in row] for i, row in enumerate(root(v))]
        undo: list[list[Value]] = []
        for i in range(k):
            row = [-sum(lower[i][m] * undo[m][j] for m in range(j, i)) for j in range(i)]
            undo.append([entry / lower[i][i] for entry in [*row, 1.0]])
        rows, columns = np.tril_indices(k)
        entries = [
            sum(undo[m][i] * undo[m][j] for m in range(i, k))
            for i, j in zip(rows, columns, strict=True)
        ]
        log_determinant = -2.0 * sum(np.log(lower[i][i]) for i in range(k))
        return [Component(Symmetric(k, rows, columns, concatenate(entries)), log_determinant)]

    def derived(v: Values) -> Values:
        rows = root(v)
        return {
            f"correlation[{labels[j]},{labels[i]}]": sum(
                rows[i][m] * rows[j][m] for m in range(j + 1)
            )
            for j, i in pairs
        }

    equation = "~ N(0, Σ), with SDs @sigma[·] and correlations @correlation[·,·] ~ LKJ(1)"
    if k == 1:
        equation = f"~ N(0, @sigma[{labels[0]}]²)"
    return Structure((axis,), parameters, components, equation, derived)
