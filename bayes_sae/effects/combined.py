"""Effects on two columns at once, whose covariance is a Kronecker product."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_sae.data.ids import sorted_ids
from bayes_sae.effects.axes import Outcomes
from bayes_sae.effects.base import Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.effects.correlated import MOST_COPIES, correlated
from bayes_sae.effects.term import as_effects
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.priors import Values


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

    def factors(v: Values) -> list[tuple[Structure, Values]]:
        own = ({"sigma": 1.0} | {short: v[long] for short, long in n.items()} for n in names)
        return list(zip(parts, own, strict=True))

    def components(v: Values) -> list[Component]:
        left, right = (part.components(own) for part, own in factors(v))
        return [a.kronecker(b) for a in left for b in right]

    def derived(v: Values) -> Values:
        return {k: value for part, own in factors(v) for k, value in part.derived(own).items()}

    equations = []
    for i, part in enumerate(parts):
        text = part.equation.replace("@sigma", "1") if i == unit else part.equation
        for short in shared:
            text = text.replace(f"@{short}", f"@{names[i][short]}")
        equations.append(f"({part.axes[0].column} {text})")
    parameters = [replace(p, name=names[i][p.name]) for i in range(2) for p in kept[i]]
    equation = "~ " + " ⊗ ".join(equations)
    axes = first.axes + second.axes
    return Structure(axes, parameters, components, equation, derived, factors=factors)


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
        check_parts(self, [self.first, self.second])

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
        check_parts(self, [self.effect])

    def columns(self, area: str) -> list[str]:
        return [*self.effect.columns(area), self.across]

    def known_areas(self, area: str) -> list[pd.Index]:
        return self.effect.known_areas(area)

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        outcomes = Outcomes(self.across, sorted_ids(data[self.across]))
        if not 2 <= len(outcomes.ids) <= MOST_COPIES:
            raise DataError(
                f"Multivariate needs 2 to {MOST_COPIES} outcomes, and {self.across!r} has "
                f"{len(outcomes.ids):,}."
            )
        each = self.effect.structure(data, area)

        def trends(rows: pd.DataFrame, what: str) -> dict[str, np.ndarray]:
            return {
                f"{name}[{label}]": line * (outcomes.loading(rows, what).groups == k)
                for name, line in each.trends(rows, what).items()
                for k, label in enumerate(outcomes.ids)
            }

        return replace(product(each, correlated(outcomes)), trends=trends)


def check_parts(whole: Effect, parts: list[Effect]) -> None:
    """Check an effect that is made of others."""
    as_effects(parts)
    Effect.__post_init__(whole)
    if whole.on is not None:
        raise SpecificationError(f"Give on= to the parts of {type(whole).__name__}, not to it.")
