"""A GLMM with one independent effect, fitted by maximum likelihood."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.data.columns import domains as distinct_rows
from bayes_sae.effects import IID, Term
from bayes_sae.errors import SpecificationError, choose, listing
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.measure import check_size
from bayes_sae.frequentist.counts import QuadratureFit, fit_quadrature
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import FLAT
from bayes_sae.models.base import Fit
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.glmm.domains import Domains
from bayes_sae.models.glmm.fit import CountEstimates
from bayes_sae.models.plug_in import located, wald_table

if TYPE_CHECKING:
    from bayes_sae.models.glmm.census import ModelDraws
    from bayes_sae.models.glmm.model import GLMM

_REPLICATES, _PREDICTED = 1_000, 4_000
# In the optimiser's units, a family's parameter below this is at its limit.
_BOUNDARY = 1e-2
_STEP, _NODES = 1e-4, 25


def _unit(model: "GLMM") -> float:
    """Roughly the extra SD that doubles the variance of a typical count."""
    likelihood = model.likelihood
    counts = likelihood.sizes if model.response_family.bounded else likelihood.observed
    return float(1 + np.median(counts)) ** -0.5


def _values(model: "GLMM", extra: np.ndarray, unit: float) -> dict[str, np.ndarray]:
    """The family's parameters, as even functions: the simpler family is then an ordinary point."""
    found = {}
    for k, parameter in enumerate(model.response_family.parameters):
        size = np.abs(unit * np.sinh(extra[..., k : k + 1])) + 1e-12
        found[parameter.name] = size**2 / (1 + size**2) if np.isfinite(parameter.upper) else size
    return found


def fit_ml(model: "GLMM", seed: int, *, nodes: int | None = None) -> Fit["GLMM"]:
    """Maximise the likelihood, with one independent effect integrated out by quadrature."""
    if [(type(e), getattr(e, "df", None)) for e in model.effects] != [(IID, None)]:
        from bayes_sae.models.glmm.mixed import fit_mixed

        if nodes is not None:
            raise SpecificationError(
                "nodes= is for one normal IID effect. Other effects are integrated out by "
                "Laplace's approximation."
            )
        return fit_mixed(model, seed)
    nodes = _NODES if nodes is None else nodes
    likelihood, predictor, unit = model.likelihood, model.latent.predictor, _unit(model)
    own, (term,) = model.response_family.parameters, predictor.terms
    offset = 0.0 if predictor.offset is None else predictor.offset[likelihood.rows]
    solution = fit_quadrature(
        lambda eta, extra: model.latent.weighted(
            likelihood.log_density(eta + offset, _values(model, extra, unit))
        ),
        predictor.matrix[likelihood.rows],
        predictor.loadings[0].groups[likelihood.rows],
        areas=term.size,
        extra=[
            np.arcsinh((0.3 if p.start is None or p.upper == 1 else p.start) / unit) for p in own
        ],
        nodes=nodes,
    )
    problems = []
    if not solution.converged:
        problems.append(
            "The likelihood has no clear maximum, so there are no standard errors. A category may "
            "have no events, or the effect and the family's own spread may be indistinguishable. "
            "Simplify the model, or use method='nuts'."
        )
    at_zero = [p.name for p, t in zip(own, solution.extra, strict=True) if abs(t) < _BOUNDARY]
    if at_zero := [f"{term.name}_sigma"] * solution.boundary + at_zero:
        problems.append(
            f"{listing(at_zero)} is estimated at zero, on the boundary. Standard errors then leave "
            "that variation out, and may be too small; method='nuts' allows for it."
        )
    figures = {"log_likelihood": solution.log_likelihood, "boundary": bool(at_zero), "nodes": nodes}
    diagnostics = Diagnostics(solution.converged, tuple(problems), figures)
    return QuadratureGLMMFit(
        model=model, method="ml", seed=seed, diagnostics=diagnostics, solution=solution
    )


@dataclass(repr=False, eq=False, kw_only=True)
class QuadratureGLMMFit(CountEstimates, Fit["GLMM"]):
    """A `GLMM` fitted by maximum likelihood. Its estimates are empirical best predictors."""

    solution: QuadratureFit

    @property
    def _term(self) -> Term:
        return self.model.latent.predictor.terms[0]

    @property
    def _levels(self) -> np.ndarray:
        return self.model.latent.predictor.loadings[0].groups

    def _family_values(self, change: np.ndarray | float = 0.0) -> dict[str, np.ndarray]:
        return _values(self.model, self.solution.extra + change, _unit(self.model))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals, on the log or logit scale where there are limits."""
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        found, z = self.solution, special.ndtri([(1 - level) / 2, (1 + level) / 2])
        errors = np.sqrt(np.diag(found.coefficient_covariance))
        rows = {
            name: [b, se, *(b + z * se)]
            for name, b, se in zip(self.model.design.names, found.coefficients, errors, strict=True)
        }
        limited = [(self._term.parameters[0], found.sigma, found.sigma_se)]
        low, middle, high = (self._family_values(step) for step in (-_STEP, 0, _STEP))
        for p, t, se in zip(
            self.model.response_family.parameters, found.extra, found.extra_se, strict=True
        ):
            slope = abs(high[p.name][0] - low[p.name][0]) / (2 * _STEP)
            inside = abs(t) >= _BOUNDARY
            limited.append((p, middle[p.name][0] * inside, slope * se if inside else np.nan))
        for parameter, value, se in limited:
            with np.errstate(all="ignore"):
                if np.isfinite(parameter.upper):
                    limits = special.expit(special.logit(value) + z * se / (value * (1 - value)))
                else:
                    limits = value * np.exp(z * se / value)
            rows[parameter.name] = [value, se, *limits]
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="parameter"), columns)

    def criteria(self) -> pd.Series:
        """AIC and BIC from the marginal likelihood, with every constant."""
        value, count = self.solution.log_likelihood, len(self.solution.covariance)
        aic, bic = count * np.array([2, np.log(len(self.model.likelihood.rows))]) - 2 * value
        return pd.Series({"log_likelihood": value, "aic": aic, "bic": bic})

    def _eta(self) -> np.ndarray:
        """(nodes, rows)."""
        nodes = self.solution.nodes.T
        coefficients = np.tile(self.solution.coefficients, (len(nodes), 1))
        return self.model.latent.predictor.at(coefficients, {self._term.name: nodes})

    def _parameter_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        covariance = self.solution.covariance
        variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
        return rng.standard_normal((draws, len(axes))) @ (axes * np.sqrt(np.abs(variances))).T

    def _own_estimates(self, domains: Domains) -> Estimates:
        """The MSE is the conditional variance, plus the delta method's for the parameters."""
        found, family, levels = self.solution, self.model.response_family, self._levels
        eta, weights = self._eta(), found.weights[levels].T

        def means(shift: float = 0.0, change: np.ndarray | float = 0.0) -> np.ndarray:
            values = self._family_values(change)
            return family.mean(eta + shift, domains.sizes, values) * domains.weights

        def slope(shift: float, change: np.ndarray | float) -> np.ndarray:
            ends = [means(step * shift, step * change) for step in (_STEP, -_STEP)]
            return np.sum(weights * (ends[0] - ends[1]), axis=0) / (2 * _STEP)

        # Rows that share a level move together, so add them up within each domain first.
        pairs, pair = np.unique([domains.index, levels], axis=1, return_inverse=True)
        totals = _summing(pair.ravel()) @ means().T
        mean = np.sum(found.weights[pairs[1]] * totals, axis=1)
        spread = np.sqrt(np.sum(found.weights[pairs[1]] * (totals - mean[:, None]) ** 2, axis=1))
        size = len(found.coefficients)
        gradient = found.effect_gradient[levels]
        gradient[:, :size] += self.model.matrix
        gradient *= slope(1.0, 0.0)[:, None]
        for k, axis in enumerate(np.eye(len(found.extra))):
            gradient[:, size + k] += slope(0.0, axis)
        gradient = _summing(domains.index) @ gradient
        estimate = np.bincount(pairs[0], mean)
        mse = np.bincount(pairs[0], spread**2) + np.sum(gradient @ found.covariance * gradient, 1)

        check_size(_REPLICATES, len(estimate) + len(found.nodes), len(domains.factors))
        rng = np.random.default_rng(self.seed)
        shared = sparse.csr_array((spread, tuple(pairs)), (len(estimate), len(found.nodes)))
        errors = (shared @ rng.standard_normal((len(found.nodes), _REPLICATES))).T
        errors += self._parameter_errors(rng, _REPLICATES) @ gradient.T
        factors = domains.factors
        share = "rate" if self.model.size_column else "mean"
        return Estimates.from_moments(
            domains.keys,
            {name: (estimate * factor, np.sqrt(mse) * factor) for name, factor in factors.items()},
            n=domains.n,
            method=self.method,
            interval={
                name: "logit" if family.bounded and name == share else "log" for name in factors
            },
            errors={name: errors * factor for name, factor in factors.items()}
            if found.converged
            else None,
        )

    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The conditional mean and SD of each level's effect."""
        nodes, weights = self.solution.nodes, self.solution.weights
        mean = np.sum(nodes * weights, axis=1)
        return mean, np.sqrt(np.sum(weights * (nodes - mean[:, None]) ** 2, axis=1))

    def _model_draws(self, draws: int | None, seed: int) -> "ModelDraws":
        """Draws from normal approximations, of the parameters and of the effects given them."""
        from bayes_sae.census.predictor import RandomEffect
        from bayes_sae.models.census_effects import spaced_draws
        from bayes_sae.models.glmm.census import ModelDraws

        found, size = self.solution, len(self.solution.coefficients)
        if not found.converged:
            raise SpecificationError("This fit did not converge, so it cannot predict a census.")
        count = len(spaced_draws(_REPLICATES, draws))
        errors = self._parameter_errors(np.random.default_rng([seed, 1]), count)
        mean, spread = self._effects()
        effect = RandomEffect(
            name=self._term.name,
            levels=self._term.levels,
            draws=mean + errors @ found.effect_gradient.T,
            sd=np.tile(spread, (count, 1)),
            unseen_sd=found.sigma,
        )
        values = {k: v[:, 0] for k, v in self._family_values(errors[:, size:-1]).items()}
        return ModelDraws(found.coefficients + errors[:, :size], (effect,), values)

    def _posterior_draws(self, rng: np.random.Generator) -> Posterior:
        """From normal approximations, of the parameters and of the effects given them."""
        found, size, name = self.solution, len(self.solution.coefficients), self._term.name
        if not found.converged:
            raise SpecificationError("This fit did not converge, so it cannot predict new rows.")
        errors = self._parameter_errors(rng, _PREDICTED)
        mean, spread = self._effects()
        effect = rng.normal(mean + errors @ found.effect_gradient.T, spread)
        values = self._family_values(errors[:, size:-1])
        values[f"{name}_sigma"] = np.full((_PREDICTED, 1), found.sigma)
        return Posterior(1, found.coefficients + errors[:, :size], values, {name: effect})

    def _latent_point(self) -> tuple[LatentModel, np.ndarray]:
        own = self.model.latent
        latent = LatentModel(own.predictor, own.likelihood, FLAT, own.weights)
        values = {k: v[0] for k, v in self._family_values().items()}
        found = located(latent, values | {f"{self._term.name}_sigma": self.solution.sigma})
        return latent, np.hstack([p.free(found[p.name]) for p in latent.parameters])

    def fitted_terms(self) -> list[Term]:
        return self.model.terms

    def _effect_table(self, term: Term, level: float) -> pd.DataFrame:
        (mean, spread), slopes = self._effects(), self.solution.effect_gradient
        se = np.sqrt(spread**2 + np.sum(slopes @ self.solution.covariance * slopes, axis=1))
        return wald_table(term.levels, mean, se, level)

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Pearson residuals of the counts, or with ``level="area"`` the predicted effects."""
        tables = {"observation": self._count_residuals, "area": self._effect_residuals}
        return choose(tables, level, "level of residuals")()

    def _count_residuals(self) -> pd.DataFrame:
        model, likelihood = self.model, self.model.likelihood
        given = self._eta()[:, likelihood.rows], likelihood.sizes, self._family_values()
        weights = self.solution.weights[self._levels[likelihood.rows]].T
        fitted = np.sum(weights * model.response_family.mean(*given), axis=0)
        spread = np.sqrt(np.sum(weights * model.response_family.variance(*given), axis=0))
        residual = likelihood.observed - fitted
        keys = pd.DataFrame(model.observations()[[model.area]])
        return keys.assign(fitted=fitted, residual=residual, standardised=residual / spread)

    def _effect_residuals(self) -> pd.DataFrame:
        model, rows = self.model, self.model.likelihood.rows
        table, area = distinct_rows(model.observations(), model.area)
        fixed = model.latent.predictor.fixed(self.solution.coefficients)
        parts = fixed, self._effects()[0][self._levels]
        fixed, effect = (np.bincount(area, part[rows]) / np.bincount(area) for part in parts)
        spread = np.sqrt(np.mean(effect**2)) or 1.0
        return table.assign(fitted=fixed, residual=effect, standardised=effect / spread)


def _summing(groups: np.ndarray) -> sparse.csr_array:
    """The matrix that adds up rows by group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
