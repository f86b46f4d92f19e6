"""Criteria, cross-validation and checks of any fit that holds posterior draws."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.errors import ConvergenceWarning, SpecificationError, listing, plural, warn
from bayes_sae.progress import progress_bar

if TYPE_CHECKING:
    from bayes_sae.bayes.criteria import Pointwise
    from bayes_sae.bayes.loo import Loo
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.latent.model import LatentModel

# By default, this many refits for up to this many observations, and none for more.
_MOST_REFITS, _REFITTED_SIZE = 10, 1_000


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The result of ``fit.cross_validate``, which ``sae.compare`` takes in place of a fit.

    Attributes
    ----------
    elpd, elpd_se : float
        The sum of the held-out log densities, and its standard error over areas.
    pointwise : DataFrame
        The area, ``fold`` and ``elpd`` of each observation, under the data's index.
    """

    elpd: float
    elpd_se: float
    pointwise: pd.DataFrame
    fit: Any = field(default=None)

    def __repr__(self) -> str:
        folds = plural(self.pointwise["fold"].nunique(), "fold")
        return f"Cross-validation in {folds}: elpd {self.elpd:.1f}, SE {self.elpd_se:.1f}"


class Checking:
    """The part of `BayesianFit` that judges the model."""

    if TYPE_CHECKING:
        model: Any
        method: str
        diagnostics: Any
        seed: int
        posterior: Posterior

        def residuals(self, level: str = ...) -> pd.DataFrame: ...

    @cached_property
    def _pointwise(self) -> "Pointwise":
        from bayes_sae.bayes.criteria import pointwise

        if reason := self.diagnostics.figures.get("own_likelihood"):
            raise SpecificationError(
                f"The criteria are of this model's likelihood; the trace has another: {reason}. "
                "Use pm.compute_log_likelihood on your own graph, and arviz.loo."
            )
        return pointwise(self.model.latent, self.posterior)

    @cached_property
    def loo(self) -> "Loo":
        """Without refits at first; `criteria` adds them."""
        from bayes_sae.bayes.loo import leave_one_out

        return leave_one_out(self.model.latent, self.posterior, self._pointwise)

    def _refit(self, latent: "LatentModel", seed: int) -> tuple["Posterior", tuple[str, ...]]:
        """Draws from a changed model, and what is wrong with them."""
        from bayes_sae.bayes.nuts import sample

        self._require_known_priors("A refit")
        run = sample(latent, seed, progress=False)
        return run.posterior, run.problems

    def _require_known_priors(self, what: str) -> None:
        if self.diagnostics.figures.get("own_priors"):
            raise SpecificationError(
                f"{what} needs the priors, and a trace does not tell them. If you sampled the "
                "graph as it came, say so with from_pymc(trace, unchanged=True)."
            )

    def _held_out(self, hidden: np.ndarray) -> np.ndarray:
        """The log densities of some observations, from a refit without them."""
        from bayes_sae.bayes.loo import held_out_density

        latent = self.model.latent
        posterior = self._refit_without(latent.without(hidden), hidden)
        return held_out_density(latent, hidden, posterior, self.posterior)

    def _refit_without(self, blind: "LatentModel", hidden: np.ndarray) -> "Posterior":
        posterior, problems = self._refit(blind, self.seed + 1 + int(hidden[0]))
        if problems:
            warn(
                f"The refit without observations of {self._areas_of(hidden)} fell short, so their "
                f"predictive densities are rough. {' '.join(problems)}",
                ConvergenceWarning,
            )
        return posterior

    def _areas_of(self, observations: np.ndarray) -> str:
        ids = self.model.observations()[self.model.area].iloc[observations].unique().tolist()
        return f"{'area' if len(ids) == 1 else 'areas'} {listing(ids)}"

    def criteria(self, *, max_refits: int | None = None) -> pd.Series:
        """DIC, WAIC and the leave-one-out log predictive density, Σ log p(yᵢ | other y).

        Where an observation has an effect of its own, that is integrated out before
        Pareto-smoothed importance sampling (Vehtari and others 2016). Where Pareto k still
        passes 0.7, the model is fitted again without the observation. The results are kept.

        Parameters
        ----------
        max_refits : int, optional
            By default 10, or none beyond 1,000 observations. A warning says if more are needed.

        Returns
        -------
        Series
            ``dic`` (lower is better), ``elpd_waic`` and ``elpd_loo`` (higher is better), their
            effective numbers of parameters ``p_*`` and standard errors ``*_se``; ``pareto_k``,
            the largest among observations that were not refitted; and ``loo_method`` in words.
        """
        from bayes_sae.bayes.criteria import standard_error
        from bayes_sae.bayes.loo import MOST_K, is_weighted, with_refits

        if max_refits is not None:
            self._max_refits = _whole(max_refits, "max_refits", 0)
        loo = self.loo
        able = len(loo.elpd) <= _REFITTED_SIZE and not self.diagnostics.figures.get("own_priors")
        most = getattr(self, "_max_refits", _MOST_REFITS * able)
        chosen = loo.doubtful[: max(most - int(loo.refitted.sum()), 0)]
        with progress_bar("Refitting", len(chosen), None if len(chosen) else False) as advance:
            for one in chosen[:, None]:
                self.loo = loo = with_refits(loo, one, self._held_out)
                advance(1)
        if len(left := loo.doubtful):
            warn(
                f"elpd_loo may be too high: Pareto k passes {MOST_K} for "
                f"{plural(len(left), 'observation')}, of {self._areas_of(left)}. Call "
                f"criteria(max_refits={len(left) + loo.refitted.sum()}) to refit without each, or "
                "use cross_validate(). Many such observations suggest that the model fits badly.",
                ConvergenceWarning,
            )
        figures = {
            "elpd_loo": float(loo.elpd.sum()),
            "elpd_loo_se": standard_error(loo.elpd),
            "p_loo": float((self._pointwise.fitted - loo.elpd).sum()),
            "pareto_k": float(max(loo.pareto_k[~loo.refitted], default=np.nan)),
            "loo_method": loo.describe() + ", weighted" * is_weighted(self.model.latent),
        }
        return pd.Series(self._pointwise.totals() | figures, name="criteria")

    def cross_validate(
        self, *, folds: Any = None, blocks: Any = None, seed: int = 0, progress: bool | None = None
    ) -> CrossValidation:
        """Fit again without each fold of areas, and score how well its observations are predicted.

        This measures prediction for unsampled areas: elpd = Σ log p(yᵢ | y outside i's fold)
        (Roberts and others 2017).

        Parameters
        ----------
        folds : int, str, Series or dict, optional
            By default each area is left out in turn. Otherwise a number of folds, a column that
            the model uses, or the fold of each area by id.
        blocks : libpysal Graph or GeoDataFrame, optional
            Makes that number of folds compact blocks of the map, and not random sets of areas.
        seed : int
            Deals the random sets. Keep it the same for fits that are to be compared.
        progress : bool, optional
        """
        from bayes_sae.bayes.criteria import standard_error
        from bayes_sae.bayes.cross_validation import assign_folds

        rows, area = self.model.observations(), self.model.area
        labels = assign_folds(rows, area, folds, blocks, _whole(seed, "seed", 0))
        code, elpd = pd.factorize(labels)[0], np.empty(len(rows))
        with progress_bar("Cross-validating", code.max() + 1, progress) as advance:
            for fold in range(code.max() + 1):
                elpd[code == fold] = self._held_out(np.flatnonzero(code == fold))
                advance(1)
        error = standard_error(np.bincount(pd.factorize(rows[area])[0], elpd))
        table = self._keys().assign(fold=labels, elpd=elpd)
        return CrossValidation(float(elpd.sum()), error, table, self)

    def predictive_checks(self, *, seed: int | None = None) -> pd.DataFrame:
        """Whether data drawn from the fitted model resemble the real data.

        The statistics are ``dispersion`` (the mean square of the quantile residuals, which is 1
        under the model), the number of ``zeros``, the ``minimum`` and the ``maximum``. Each has
        its ``observed`` value, the median and 95% range of its ``replicated`` values, and a
        two-sided ``p_value`` (Gelman, Meng and Stern 1996).
        """
        from bayes_sae.bayes.checks import predictive_checks

        return predictive_checks(self.model.latent, self.posterior, self._generator(seed))

    def loo_pit(self, *, seed: int | None = None) -> pd.DataFrame:
        """Each observation's place in its leave-one-out predictive distribution.

        ``pit`` is P(Y ≤ yᵢ | other y), randomised for counts so that it is uniform under the model
        (Czado, Gneiting and Held 2009). Beside it are the observation's ``elpd_loo`` and
        ``pareto_k``, which is missing if it was refitted.
        """
        from bayes_sae.bayes.loo import loo_cdf

        rng = self._generator(seed)
        self.criteria()
        loo = self.loo
        below, up_to = loo_cdf(self.model.latent, self.posterior, loo, rng)
        return self._keys().assign(
            pit=below + rng.random(len(below)) * (up_to - below),
            elpd_loo=loo.elpd,
            pareto_k=np.where(loo.refitted, np.nan, loo.pareto_k),
        )

    def moran(self, graph: Any, *, level: str = "observation") -> pd.Series:
        """Moran's I of each area's mean standardised residual; see ``sae.neighbours.moran``.

        ``level`` is that of ``residuals``. Areas without an observation are left out of the graph.
        A positive I says that a spatial effect is wanting; after one, I is usually negative.
        """
        from bayes_sae.data.ids import match_ids
        from bayes_sae.spatial.autocorrelation import morans_i
        from bayes_sae.spatial.matrices import adjacency, row_standardised

        found, table = adjacency(graph, symmetric=False, user="moran"), self.residuals(level)
        means = table["standardised"].groupby(match_ids(table[self.model.area], found.ids)).mean()
        seen = means.index.to_numpy()
        weights = row_standardised(found.weights[seen][:, seen])
        return morans_i(means.to_numpy(), weights, permutations=999, what="the residuals")

    def prior_sensitivity(self) -> pd.DataFrame:
        """How far each parameter moves when the priors, or the likelihood, are raised to a power.

        A ``prior`` sensitivity above 0.05 is notable, and ``diagnosis`` then says what it suggests
        (Kallioinen and others 2024). Nothing is fitted again.
        """
        from bayes_sae.bayes.sensitivity import prior_sensitivity

        self._require_known_priors("Prior sensitivity")
        return prior_sensitivity(self.model.latent, self.posterior)

    def _keys(self) -> pd.DataFrame:
        return pd.DataFrame(self.model.observations()[[self.model.area]])

    def _generator(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self.seed if seed is None else _whole(seed, "seed", 0))


def _whole(value: Any, name: str, least: int) -> int:
    if not pd.api.types.is_integer(value) or value < least:
        raise SpecificationError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)
