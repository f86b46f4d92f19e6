"""Choosing the terms of a regression: stepwise, by the lasso, or by variance inflation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sae.errors import DataError, SAEError

Term = tuple[str, ...]
_FOLDS = 10
# Smaller eigenvalues of a correlation matrix are rounding errors.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Candidates:
    """A design matrix, the term of each column, and the columns that always stay."""

    matrix: np.ndarray
    owners: Sequence[Term | None]

    @property
    def terms(self) -> list[Term]:
        return [term for term in dict.fromkeys(self.owners) if term]

    def columns(self, terms: Sequence[Term]) -> np.ndarray:
        return self.matrix[:, [not owner or owner in terms for owner in self.owners]]

    def closed(self, terms: Sequence[Term]) -> list[Term]:
        """The terms, with those that their interactions are made of, in the formula's order."""
        return [each for each in self.terms if any(set(each) <= set(term) for term in terms)]


def stepwise(
    given: Candidates, log_likelihood: Callable[[np.ndarray], float], penalty: float, full: bool
) -> tuple[list[Term], pd.DataFrame]:
    """Add or drop the term that most lowers −2·log L + penalty·coefficients, until none does."""

    def score(terms: list[Term]) -> float:
        matrix = given.columns(terms)
        if np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0), 1e-8) < matrix.shape[1]:
            return np.inf
        try:
            return penalty * matrix.shape[1] - 2 * log_likelihood(matrix)
        except SAEError:  # More coefficients than the data can fit.
            return np.inf

    kept = given.terms if full else []
    steps = [("start", "", len(kept), score(kept))]
    if not np.isfinite(steps[0][-1]):
        raise DataError("The data cannot fit the model to start from. Give start='empty'.")
    while True:
        moves = {
            term: [t for t in given.terms if (t in kept) != (t == term)] for term in given.terms
        }
        scores = {
            term: score(terms) for term, terms in moves.items() if given.closed(terms) == terms
        }
        best = min(scores, key=scores.__getitem__, default=None)
        if best is None or scores[best] >= steps[-1][-1] - 1e-9:
            return kept, pd.DataFrame(steps, columns=["action", "term", "terms", "criterion"])
        action, kept = "drop" if best in kept else "add", moves[best]
        steps.append((action, ":".join(best), len(kept), scores[best]))


def lasso(
    given: Candidates, y: np.ndarray, weights: np.ndarray, areas: np.ndarray, seed: int
) -> tuple[list[Term], pd.DataFrame]:
    """The terms at the penalty that best predicts areas left out (Tibshirani 1996)."""
    from sklearn.linear_model import LassoCV, lasso_path
    from sklearn.model_selection import PredefinedSplit

    owners = [owner for owner in given.owners if owner]
    x = given.matrix[:, [bool(owner) for owner in given.owners]]
    weights = weights / weights.mean()
    x, y = (each - np.average(each, axis=0, weights=weights) for each in (x, y))
    x, unit = x / np.sqrt(np.average(x**2, axis=0, weights=weights)), y.std()
    fold = np.random.default_rng(seed).permutation(areas.max() + 1) % _FOLDS
    settings = {"max_iter": 100_000, "tol": 1e-4}
    found = LassoCV(cv=PredefinedSplit(fold[areas]), **settings).fit(x, y / unit, weights)
    penalties, errors = found.alphas_[found.alphas_ >= found.alpha_], found.mse_path_.mean(axis=1)
    root = np.sqrt(weights)
    path = lasso_path(x * root[:, None], y / unit * root, alphas=penalties, **settings)[1].T
    steps, kept = [("start", "", 0, errors[0] * unit**2, penalties[0])], list[Term]()
    for penalty, error, slopes in zip(penalties, errors, path, strict=False):
        now = given.closed([owner for owner, slope in zip(owners, slopes, strict=True) if slope])
        for term in (term for term in given.terms if (term in now) != (term in kept)):
            action = "add" if term in now else "drop"
            steps.append((action, ":".join(term), len(now), error * unit**2, penalty))
        kept = now
    steps.append(("stop", "", len(kept), errors[len(penalties) - 1] * unit**2, penalties[-1]))
    return kept, pd.DataFrame(steps, columns=["action", "term", "terms", "criterion", "penalty"])


def inflation(given: Candidates, terms: Sequence[Term]) -> pd.DataFrame:
    """Variance inflation factors; for a term of k columns, Fox and Monette's (1992) to the 1/k.

    ``vif`` is infinite for a term that the others determine. ``bounded`` is the same with a floor
    under the eigenvalues, which ranks such terms by their part in the dependence.
    """
    owners = [owner for owner in given.owners if owner in terms]
    x = given.matrix[:, [owner in terms for owner in given.owners]]
    correlation = np.atleast_2d(np.corrcoef(x.T))
    values, axes = np.linalg.eigh(correlation)
    inverse, factors = (axes / np.maximum(values, _ROUNDING)) @ axes.T, {}
    for term in terms:
        own = np.array([owner == term for owner in owners])
        block = np.ix_(own, own)
        logs = np.linalg.slogdet(correlation[block])[1] + np.linalg.slogdet(inverse[block])[1]
        factor = np.exp(logs / own.sum())
        determined = np.sum(axes[np.ix_(own, values < _ROUNDING)] ** 2) > _ROUNDING
        factors[":".join(term)] = np.inf if determined else factor, factor
    table = pd.DataFrame.from_dict(factors, orient="index", columns=["vif", "bounded"])
    return table.rename_axis("term")


def by_inflation(given: Candidates, limit: float) -> tuple[list[Term], pd.DataFrame]:
    """Drop the term with the largest factor, until none passes the limit."""
    kept, steps = given.terms, [("start", "", len(given.terms), np.nan)]
    while len(kept) > 1:
        factors = dict(zip(kept, inflation(given, kept).itertuples(), strict=True))
        free = [t for t in kept if t not in given.closed([other for other in kept if other != t])]
        worst = max(free, key=lambda term: (factors[term].vif, factors[term].bounded))
        if factors[worst].vif <= limit:
            break
        kept = [term for term in kept if term != worst]
        steps.append(("drop", ":".join(worst), len(kept), factors[worst].vif))
    return kept, pd.DataFrame(steps, columns=["action", "term", "terms", "criterion"])
