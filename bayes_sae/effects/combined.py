"""Effects on two columns at once, whose covariance is a Kronecker product."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_sae.data.ids import sorted_ids
from bayes_sae.effects.base import SIGMA, Axis, Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.effects.term import as_effects
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.numerics.expression import Value, concatenate
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values

MOST_OUTCOMES = 10


def product(first: Structure, second: Structure) -> Structure:
    """The Kronecker product, in which one ``sigma`` is fixed at 1 as the two would be confounded.

    A name that both parts have is followed by each one's column: ``rho_area``, ``rho_year``.
    """
    parts = [first, second]
    scaled = [any(p.name == "sigma" for p in part.parameters) for part in parts]
    if not any(scaled):
        raise SpecificationError("One part of a combined effect needs a single sigma: use BYM2.")
    unit = scaled.index(True)
    kept = [
        [p for p in part.parameters if (i, p.name) != (unit, "sigma")]
        for i, part in enumerate(parts)
    ]
    shared = {p.name for p in kept[0]} & {p.name for p in kept[1]}
    names = [
        {p.name: f"{p.name}_{part.axes[0].column}" if p.name in shared else p.name for p in own}
        for part, own in zip(parts, kept, strict=True)
    ]

    def own_values(v: Values) -> list[Values]:
        return [{"sigma": 1.0} | {short: v[long] for short, long in n.items()} for n in names]

    def components(v: Values) -> list[Component]:
        left, right = (part.components(own) for part, own in zip(parts, own_values(v), strict=True))
        return [a.kronecker(b) for a in left for b in right]

    def derived(v: Values) -> Values:
        left, right = own_values(v)
        return {**first.derived(left), **second.derived(right)}

    equations = []
    for i, part in enumerate(parts):
        text = part.equation.replace("@sigma", "1") if i == unit else part.equation
        for short in shared:
            text = text.replace(f"@{short}", f"@{names[i][short]}")
        equations.append(f"({part.axes[0].column} {text})")
    parameters = [replace(p, name=names[i][p.name]) for i in range(2) for p in kept[i]]
    equation = "~ " + " ⊗ ".join(equations)
    return Structure(first.axes + second.axes, parameters, components, equation, derived)


@dataclass(frozen=True, repr=False)
class Interaction(Effect):
    """An effect for each pair of levels, structured like each part along its column.

    Its covariance is the Kronecker product of theirs, with one σ. `IID` or `ICAR` with `IID` or
    `RandomWalk` give the four types of Knorr-Held (2000). Add the main effects yourself.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> sae.Interaction(sae.IID(), sae.AR1(on="year"))
    Interaction(first=IID(), second=AR1(on='year'))
    """

    kind = "interaction"
    first: Effect
    second: Effect

    def __post_init__(self) -> None:
        _check_parts(self, [self.first, self.second])

    def columns(self, area: str) -> list[str]:
        return self.first.columns(area) + self.second.columns(area)

    def known_areas(self, area: str) -> list[pd.Index]:
        return self.first.known_areas(area) + self.second.known_areas(area)

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        return product(self.first.structure(data, area), self.second.structure(data, area))


@dataclass(frozen=True, repr=False)
class Multivariate(Effect):
    """Copies of an effect for several outcomes, correlated with each other.

    Around `ICAR`, `CAR` or `Leroux` this is the multivariate CAR (Gelfand and Vounatsou 2003).
    Each outcome has its own σ, and the correlations have the uniform LKJ prior.

    Parameters
    ----------
    effect : Effect
    across : str
        The column that says which outcome a row belongs to.
    """

    kind = "multivariate"
    effect: Effect
    across: str

    def __post_init__(self) -> None:
        _check_parts(self, [self.effect])

    def columns(self, area: str) -> list[str]:
        return [*self.effect.columns(area), self.across]

    def known_areas(self, area: str) -> list[pd.Index]:
        return self.effect.known_areas(area)

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        outcomes = Axis(self.across, sorted_ids(data[self.across]))
        if not 2 <= len(outcomes.ids) <= MOST_OUTCOMES:
            raise DataError(
                f"Multivariate needs 2 to {MOST_OUTCOMES} outcomes, and {self.across!r} has "
                f"{len(outcomes.ids):,}."
            )
        return product(self.effect.structure(data, area), _correlated(outcomes))


def _check_parts(whole: Effect, parts: list[Effect]) -> None:
    as_effects(parts)
    Effect.__post_init__(whole)
    if whole.on is not None:
        raise SpecificationError(f"Give on= to the parts of {type(whole).__name__}, not to it.")


def _correlated(axis: Axis) -> Structure:
    """A free covariance. Independent beta partial correlations give the LKJ prior (Joe 2006)."""
    k, labels = len(axis.ids), [str(label) for label in axis.ids]
    pairs = list(combinations(range(k), 2))
    parameters = [replace(SIGMA, name=f"sigma[{label}]") for label in labels]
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
    return Structure((axis,), parameters, components, equation, derived)
