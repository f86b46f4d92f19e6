"""What a classical fit with any terms can tell, by simulation around its estimates.

The error of a predicted effect is drawn with the parameters varying as their estimates would
(Kass and Steffey 1989).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.effects import Term
from bayes_sae.effects.view import View
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.estimates.measure import check_size
from bayes_sae.frequentist.mixed import (
    SHIFT,
    MixedSolution,
    gaussian_conditional,
    log_likelihood,
    pinned,
)
from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.mode import LaplaceMarginal, expansion
from bayes_sae.latent.model import LatentModel
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program

DRAWS = 4_000
# On a log scale, a normal wider than this would give a poorly known SD absurd values.
_WIDEST = 0.5
_STEP = 1e-5


def wald_table(
    keys: pd.DataFrame, estimate: np.ndarray, se: np.ndarray, level: float
) -> pd.DataFrame:
    reach = special.ndtri((1 + level) / 2) * se
    return keys.assign(estimate=estimate, se=se, lower=estimate - reach, upper=estimate + reach)


def verdict(solution: MixedSolution) -> Diagnostics:
    problems = []
    if not solution.converged:
        problems.append("The likelihood has no clear maximum. Simplify it, or use method='nuts'.")
    names = {
        n if "partial" not in n else n.partition("partial")[0] + "correlation"
        for n in solution.on_boundary
    }
    if names:
        problems.append(
            f"{listing(sorted(names))} is estimated on the boundary, or the data say nothing of "
            "it. Standard errors treat it as known, and may be too small; method='nuts' allows "
            "for it."
        )
    return Diagnostics(solution.converged, tuple(problems), {"boundary": bool(names)})


def located(latent: LatentModel, values: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Estimates as a latent model takes them. A scale of zero becomes one that acts as zero."""
    least = 1e-6 * latent.predictor.scale
    return {
        p.name: np.array([max(values[p.name], least * float(p.unit) if p.is_scale else -np.inf)])
        for p in latent.parameters
    }


@dataclass(frozen=True, eq=False)
class PlugIn:
    """A latent model whose coefficients are flat, with its estimates."""

    latent: LatentModel
    solution: MixedSolution

    @property
    def estimate(self) -> tuple[LatentModel, np.ndarray]:
        return self.latent, self.solution.theta(self.latent)

    @cached_property
    def _is_gaussian(self) -> bool:
        return self.latent.likelihood.gaussian(self.latent.values) is not None

    def _run(self, model: LatentModel, thetas: np.ndarray, z: np.ndarray) -> Posterior:
        if exact := gaussian_conditional(model):
            conditional = exact[0]
        else:
            centre = np.zeros(model.n_free)
            centre[: self.latent.n_free] = self.solution.theta(self.latent)
            marginal = LaplaceMarginal(model)
            marginal.latent_mode(centre)
            conditional = Conditional.given(
                model, *expansion(model, model.loading.times(marginal.x))
            )
        noise = variable(model.size)
        outputs = model.outputs(conditional.transform(noise)[0])
        program = Program([model.theta, noise], list(outputs.values()))
        return Posterior.of(outputs, program(thetas, z))

    def known(self, draws: int, rng: np.random.Generator | None) -> Posterior:
        """Effects given the estimates, in opposite pairs; without ``rng``, their predictions."""
        check_size(draws, self.latent.size)
        shape = (draws + 1) // 2, self.latent.size
        z = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        thetas = np.tile(self.solution.theta(self.latent), (draws, 1))
        found = self._run(
            pinned(self.latent, self.solution.coefficients), thetas, np.vstack([z, -z])[:draws]
        )
        found.coefficients[:] = self.solution.coefficients
        return found

    @cached_property
    def point(self) -> Posterior:
        return self.known(1, None)

    def uncertain(self, draws: int, rng: np.random.Generator) -> Posterior:
        """Draws that also allow for the errors of the estimates."""
        model, solution, n = self.latent, self.solution, self.latent.n_free
        check_size(draws, model.size)
        sd = np.sqrt(np.diag(solution.covariance))
        units = np.where(sd > 0, sd, 1.0)
        variances, axes = np.linalg.eigh(solution.covariance / np.outer(units, units))
        sd[:n] = np.minimum(sd[:n], _WIDEST)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        errors = rng.standard_normal((draws, len(sd))) @ root * sd
        thetas, z = solution.theta(model) + errors[:, :n], rng.standard_normal((draws, model.size))
        if self._is_gaussian:
            return self._run(model, thetas, z)
        shifts = np.linalg.solve(model.rotation * model.predictor.scale, errors[:, n:].T).T
        shifted = pinned(model, solution.coefficients, shifted=True)
        found = self._run(shifted, np.hstack([thetas, shifts]), z)
        found.coefficients[:] = solution.coefficients + errors[:, n:]
        del found.values[SHIFT]
        return found

    def parameters(self, level: float) -> pd.DataFrame:
        """Wald intervals, on each parameter's unbounded scale; Fisher's for a correlation."""
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        model, solution, n = self.latent, self.solution, self.latent.n_free
        z = special.ndtri([(1 - level) / 2, (1 + level) / 2])
        pairs = zip(solution.coefficients, np.sqrt(np.diag(solution.covariance))[n:], strict=True)
        rows = {
            k: (b, se, *(b + z * se))
            for k, (b, se) in zip(model.predictor.names, pairs, strict=True)
        }
        own = {p.name: p for p in model.parameters}
        thetas = solution.theta(model) + np.vstack([np.zeros(n), _STEP * np.eye(n)])
        values = self._run(model, thetas, np.zeros((n + 1, model.size))).values
        for name in (name for name in values if name not in own or not own[name].auxiliary):
            value, slope = values[name][0, 0], (values[name][1:, 0] - values[name][0, 0]) / _STEP
            se = np.sqrt(slope @ solution.covariance[:n, :n] @ slope) or np.nan
            if name in own:
                free = own[name].free(value) + z * se / np.abs(slope).max()
                limits = own[name].constrain(free)[0]
            else:
                limits = np.tanh(
                    np.arctanh(value * (1 - 1e-12)) + z * se / max(1 - value**2, 1e-12)
                )
            rows[name] = (value, se, *limits)
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="parameter"), columns)

    def criteria(self, more: int = 0) -> pd.Series:
        """The log likelihood at the estimates, AIC and BIC, with ``more`` parameters paid for."""
        value = log_likelihood(self.latent, self.solution)
        count = len(self.solution.covariance) + more
        aic, bic = count * np.array([2, np.log(len(self.latent.offset))]) - 2 * value
        return pd.Series({"log_likelihood": value, "aic": aic, "bic": bic})

    def effect_table(self, term: Term, rows: pd.DataFrame, level: float, seed: int) -> pd.DataFrame:
        view = View.of(term, self.latent.predictor.matrix, rows)
        (estimate,), draws = (
            view.at(each.effects[term.name], each.coefficients)
            for each in (self.point, self.uncertain(DRAWS, np.random.default_rng(seed)))
        )
        return wald_table(view.keys, estimate, np.sqrt(np.mean((draws - estimate) ** 2, 0)), level)
