"""What every model and fit has once it is a latent Gaussian model."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bayes_sae.bayes.convergence import convergence
from bayes_sae.errors import ConvergenceWarning, SpecificationError, warn
from bayes_sae.estimates.measure import check_size
from bayes_sae.models.base import Fit, Model
from bayes_sae.models.checking import Checking
from bayes_sae.models.diagnostics import Diagnostics

if TYPE_CHECKING:  # These need numba, which classical fits should not wait for.
    import xarray as xr

    from bayes_sae.bayes.nuts import Run
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.data.design import Design
    from bayes_sae.effects import Term
    from bayes_sae.latent.model import LatentModel

_SUMMARISED = 1_000
_BAYESIAN = ("nuts", "laplace", "pymc")


class BayesianModel(Model):
    """A model that gives its likelihood and predictor, and gets the Bayesian engines in return."""

    design: "Design"
    # The columns of `observations` that tell responses in different units apart.
    outcome_keys: tuple[str, ...] = ()

    @abstractmethod
    def _build_latent(self) -> "LatentModel":
        """The model as the engines see it. Its predictor starts with the rows of ``data``."""

    @abstractmethod
    def _bayesian_fit(self, **fields: Any) -> "BayesianFit[Any]":
        """This model's kind of fit, from the fields of `BayesianFit`."""

    @cached_property
    def latent(self) -> "LatentModel":
        return self._build_latent()

    def fit(self, method: str = "nuts", *, seed: int | None = None, **options: Any) -> Any:
        if self.design.has_shrunk and method in self.methods() and method not in _BAYESIAN:
            self.design.require_determined()  # Classical fits do not use the priors.
        return super().fit(method, seed=seed, **options)

    def prior_texts(self) -> dict[str, str]:
        return self.latent.prior_texts()

    def _predictor_equations(self) -> list[str]:
        predictor = self.latent.predictor
        parts = [name if name == "Intercept" else f"β·{name}" for name in predictor.names]
        parts = parts if len(parts) <= 6 else [f"x'β ({len(parts)} terms)"]
        parts += [*self.design.offset_names, *(term.symbol() for term in predictor.terms)]
        return [f"η = {' + '.join(parts)}", *(term.equation() for term in predictor.terms)]

    @property
    def predictor_rows(self) -> pd.DataFrame:
        """The columns in use, for each row of the latent model's predictor."""
        return self.data

    def observations(self) -> pd.DataFrame:
        """The row of ``data`` behind each observation of the likelihood."""
        return self.predictor_rows.iloc[self.latent.likelihood.rows]

    def _nuts(
        self,
        seed: int,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        progress: bool | None = None,
    ) -> "BayesianFit[Any]":
        from bayes_sae.bayes.nuts import sample

        settings = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        return self._sampled(sample(self.latent, seed, progress=progress, **settings), "nuts", seed)

    def _pymc(
        self,
        seed: int,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        nuts_sampler: str = "nutpie",
        progress: bool | None = None,
    ) -> "BayesianFit[Any]":
        from bayes_sae.bayes.graph.sampling import GraphSampler
        from bayes_sae.bayes.nuts import converge
        from bayes_sae.bayes.traces import read_trace

        sampler, plain = GraphSampler(self.to_pymc(), nuts_sampler), self.plain_latent()

        def run(settings: Any, seeds: list[int], show: bool, safer: bool, tried: bool) -> Any:
            if tried:
                return None
            return read_trace(self.latent, plain, sampler(settings, seeds, show)), "PyMC graph"

        settings = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        return self._sampled(converge(self.latent, run, seed, progress, **settings), "pymc", seed)

    def _samplers(self) -> dict[str, Callable[..., Fit[Any]]]:
        return {"nuts": self._nuts, "pymc": self._pymc}

    def _sampled(self, run: "Run", method: str, seed: int) -> "BayesianFit[Any]":
        diagnostics = Diagnostics(not run.problems, run.problems, run.figures)
        return self._bayesian_fit(
            model=self, method=method, seed=seed, diagnostics=diagnostics, posterior=run.posterior
        )

    def plain_latent(self) -> "LatentModel":
        """The model in a form whose every parameter can be drawn from its own prior."""
        return self.latent

    def observation_labels(self) -> np.ndarray:
        """The index of each observation in the data; as text with a count, where labels repeat."""
        index = self.observations().index
        if isinstance(index, pd.MultiIndex):
            index = pd.Index([", ".join(map(str, label)) for label in index])
        if index.has_duplicates:
            counts = (
                index.to_series().astype(str).groupby(index.astype(str).to_numpy()).cumcount() + 1
            )
            index = pd.Index([f"{label} #{k}" for label, k in zip(index, counts, strict=True)])
        return index.to_numpy()

    def replicate(self, draws: "Posterior", seed: int | None) -> "xr.DataArray":
        from bayes_sae.bayes.datasets import observation_array

        likelihood = self.latent.likelihood
        check_size(draws.n_draws, len(likelihood.rows))
        eta = draws.eta(self.latent, likelihood.rows)
        replicates = likelihood.draw(np.random.default_rng(seed), eta, draws.values)
        return observation_array(draws, replicates, self.observation_labels())

    def prior_predictive(self, draws: int = 1000, *, seed: int | None = None) -> "xr.Dataset":
        """Draw from the priors, and draw the observations ``y`` that each draw implies.

        Observations are labelled by the index of the data. Every prior must be proper.
        """
        from bayes_sae.bayes.datasets import parameter_dataset
        from bayes_sae.bayes.prior_draws import draw_prior

        if not pd.api.types.is_integer(draws) or draws < 1:
            raise SpecificationError(f"draws must be a whole number from 1 up, not {draws!r}.")
        check_size(draws, self.latent.size)
        first, second = np.random.default_rng(seed).integers(2**31, size=2).tolist()
        drawn = draw_prior(latent := self.plain_latent(), draws, first)
        return parameter_dataset(latent, drawn).assign(y=self.replicate(drawn, second))

    def to_pymc(self) -> Any:
        """The model as a PyMC graph, to inspect, to extend or to sample.

        Its parameters are random variables with their priors, and ``y`` is observed. ``beta``,
        each effect and ``eta`` follow from one vector, ``latent``, which samplers see whitened,
        so that the graph converges untouched. Bring a trace back with `from_pymc`.
        """
        from bayes_sae.bayes.graph.building import build_graph

        return build_graph(self.plain_latent, self.observation_labels(), self.latent)

    def from_pymc(self, trace: Any, *, unchanged: bool = False, seed: int = 0) -> Any:
        """Make a fit of a trace of `to_pymc`, from any sampler.

        The graph may have gained variables, or have other priors. A trace of another model or of
        other data is refused, and so are the criteria of one that observes more than ``y``.

        Parameters
        ----------
        trace : InferenceData or DataTree
        unchanged : bool
            Says that the graph was sampled as it came. That allows what needs its priors: refits
            for leave-one-out, ``cross_validate`` and ``prior_sensitivity``.
        seed : int
            For predictions.
        """
        from bayes_sae.bayes.nuts import assess
        from bayes_sae.bayes.traces import changed_likelihood, read_trace

        posterior = read_trace(self.latent, self.plain_latent(), trace)
        figures = {"chains": posterior.chains, "draws": posterior.n_draws // posterior.chains}
        changes: dict[str, Any] = {"own_priors": not unchanged}
        if reason := changed_likelihood(self.latent, posterior, trace):
            changes["own_likelihood"] = reason
        run = assess(self.latent, posterior, figures | changes)
        if run.problems:
            warn(" ".join(run.problems), ConvergenceWarning)
        return self._sampled(run, "pymc", seed)


def summary(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed limits of each column."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    estimate, se = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


B = TypeVar("B", bound=BayesianModel)


@dataclass(repr=False, eq=False, kw_only=True)
class BayesianFit(Checking, Fit[B]):
    """A fit that holds posterior draws."""

    posterior: "Posterior"

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, SDs and equal-tailed intervals; after NUTS also R̂ and ESS."""
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        named = self.posterior.reported(self.model.latent)
        draws = np.column_stack(list(named.values()))
        table = pd.DataFrame(summary(draws, level), pd.Index(named, name="parameter"))
        if "r_hat" in self.diagnostics.figures:
            table[["r_hat", "ess_bulk", "ess_tail"]] = convergence(self.posterior.by_chain(draws)).T
        return table

    def posterior_predictive(self, *, seed: int | None = None) -> "xr.DataArray":
        """New values of the observations, one set for each draw, labelled by the data's index."""
        return self.model.replicate(self.posterior, self.seed if seed is None else seed)

    def fitted_terms(self) -> "list[Term]":
        return self.model.latent.predictor.terms

    def _effect_table(self, term: "Term", level: float) -> pd.DataFrame:
        from bayes_sae.effects.view import View

        view = View.of(term, self.model.latent.predictor.matrix, self.model.predictor_rows)
        draws = view.at(self.posterior.effects[term.name], self.posterior.coefficients)
        return view.keys.assign(**summary(draws, level))

    def _latent_point(self) -> "tuple[LatentModel, np.ndarray]":
        from bayes_sae.bayes.criteria import free_draws

        return self.model.latent, np.median(free_draws(self.model.latent, self.posterior), axis=0)

    def _explained(self) -> dict[str, np.ndarray]:
        from bayes_sae.bayes.criteria import batches

        latent, shares = self.model.latent, []
        for part, eta in batches(latent, self.posterior, _SUMMARISED):
            if self.model.outcome_keys or not (
                found := latent.likelihood.moments(eta, part.values)
            ):
                return {}
            fitted = found[0].var(axis=1)
            shares.append(fitted / (fitted + found[1].mean(axis=1)))
        return {"bayesian": np.concatenate(shares)}

    def _area_residuals(self) -> pd.DataFrame:
        """Each area's total effect, beside the fixed part of η, both as means over its rows."""
        from bayes_sae.data.columns import domains

        latent, posterior = self.model.latent, self.posterior
        rows = latent.likelihood.rows
        outcomes = list(self.model.outcome_keys)
        table, area = domains(self.model.observations(), [self.model.area, *outcomes])
        counts = np.bincount(area)
        coefficients = posterior.coefficients.mean(axis=0)
        effects = {name: draws.mean(axis=0) for name, draws in posterior.effects.items()}
        fixed = latent.predictor.fixed(coefficients, rows)
        effect = latent.predictor.at(coefficients, effects, rows) - fixed
        residual = np.bincount(area, effect) / counts
        outcome = domains(table, outcomes)[1]
        spread = np.sqrt(np.bincount(outcome, residual**2) / np.bincount(outcome))[outcome]
        return table.assign(
            fitted=np.bincount(area, fixed) / counts,
            residual=residual,
            standardised=residual / np.where(spread > 0, spread, 1.0),
        )

    @abstractmethod
    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each observation: its fitted value, its residual, and the residual's model SD."""

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Residuals of the observations, or with ``level="area"`` the predicted area effects."""
        if level == "area":
            return self._area_residuals()
        if level != "observation":
            raise SpecificationError(f'level must be "observation" or "area", not {level!r}.')
        fitted, residual, spread = self._observation_residuals()
        return self._keys().assign(fitted=fitted, residual=residual, standardised=residual / spread)

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ takes them, with predictive draws, log densities and the data.

        ``latent`` and any auxiliary parameters are there for PyMC, which predicts from them.
        """
        from bayes_sae.bayes.compat import inference_data
        from bayes_sae.bayes.datasets import graph_dataset, prior_dataset

        model, posterior = self.model, self.posterior
        check_size(posterior.n_draws, len(model.latent.likelihood.rows))
        groups = self.arviz_datasets(np.inf)
        free = graph_dataset(model.plain_latent(), posterior, self.seed)
        groups["posterior"] = groups["posterior"].merge(free)
        groups["posterior_predictive"] = self.posterior_predictive().to_dataset()
        groups["log_prior"] = prior_dataset(model.latent, posterior)
        if self.diagnostics.figures.get("own_likelihood"):
            del groups["log_likelihood"]
        if self.diagnostics.figures.get("own_priors"):
            del groups["log_prior"]
        return inference_data(groups)

    def arviz_datasets(self, most_pointwise: float) -> dict[str, "xr.Dataset"]:
        from bayes_sae.bayes.datasets import arviz_groups

        labels = self.model.observation_labels()
        pointwise = self.posterior.n_draws * len(labels) <= most_pointwise
        return arviz_groups(self.model.latent, self.posterior, labels, pointwise)
