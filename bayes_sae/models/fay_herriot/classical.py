"""The EBLUP of a Fay–Herriot model, with its labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_sae.effects import IID, Loading, Term
from bayes_sae.errors import SpecificationError, choose, listing, plural
from bayes_sae.estimates import Estimates, check_size
from bayes_sae.frequentist.fay_herriot import correlated
from bayes_sae.frequentist.fay_herriot.bootstrap import bootstrap_errors
from bayes_sae.frequentist.fay_herriot.independent import fit_independent
from bayes_sae.frequentist.fay_herriot.solution import AreaSolution
from bayes_sae.frequentist.jackknife import Predicted, jackknife, require_refittable
from bayes_sae.models.base import Fit
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.fay_herriot.observations import Observations
from bayes_sae.models.fay_herriot.results import finished
from bayes_sae.models.prediction import NEW_ROWS, generator, linear_draws, row_keys

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel
    from bayes_sae.models.fay_herriot.model import FayHerriot
    from bayes_sae.models.plug_in import PlugIn


@dataclass(repr=False, eq=False, kw_only=True)
class ClassicalFayHerriotFit(Fit["FayHerriot"]):
    """A Fay–Herriot model fitted by likelihood or by moments."""

    solution: AreaSolution
    bootstrap_errors: np.ndarray | None = None

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates on the scale of the model, with Wald intervals (of the log, for a scale)."""
        if not (isinstance(level, Real) and 0 < level < 1):
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        found, z = self.solution, special.ndtri([(1 - level) / 2, (1 + level) / 2])
        errors = np.sqrt(np.diag(found.coefficient_covariance))
        names = list(self.model.seen.design.names)
        rows = [[b, se, *(b + z * se)] for b, se in zip(found.coefficients, errors, strict=True)]
        for parameter in (p for t in self.model.terms for p in t.parameters if not p.auxiliary):
            value = found.hyperparameters[parameter.name]
            se = found.hyperparameter_se[parameter.name]
            limits = np.clip(value + z * se, parameter.lower, parameter.upper)
            if value > 0 and np.isinf(parameter.upper):
                with np.errstate(over="ignore"):
                    limits = value * np.exp(z * se / value)
            names.append(parameter.name)
            rows.append([value, se, *limits])
        table = pd.DataFrame(rows, index=names, columns=["estimate", "se", "lower", "upper"])
        if any(map(_has_correlations, self.model.terms)):
            table = pd.concat([table, self._plug_in.parameters(level).drop(names)])
        return table

    @cached_property
    def _plug_in(self) -> "PlugIn":
        from bayes_sae.frequentist.mixed import MixedSolution
        from bayes_sae.models.fay_herriot.latent import build_latent
        from bayes_sae.models.plug_in import PlugIn, located

        latent, found = build_latent(self.model, classical=True), self.solution
        values, spreads = located(latent, found.hyperparameters), []
        for p in latent.parameters:
            value = values[p.name]
            step = 1e-7 * np.abs(value - p.lower)
            spreads += [
                *(p.free(value + step) - p.free(value)) / step * found.hyperparameter_se[p.name]
            ]
        covariance = linalg.block_diag(
            np.diag(np.nan_to_num(spreads) ** 2), found.coefficient_covariance
        )
        solution = MixedSolution(
            values=values, coefficients=found.coefficients, covariance=covariance
        )
        return PlugIn(latent, solution)

    def _latent_point(self) -> "tuple[LatentModel, np.ndarray]":
        return self._plug_in.estimate

    def _freedom(self) -> float:
        return float(self.model.seen.sampled.sum() - len(self.solution.coefficients))

    def _explained(self) -> dict[str, np.ndarray]:
        return self.model.explained()

    def fitted_terms(self) -> list[Term]:
        return self.model.terms

    def _effect_table(self, term: Term, level: float) -> pd.DataFrame:
        return self._plug_in.effect_table(term, self.model.data, level, self.seed)

    def predict(self, rows: pd.DataFrame, *, seed: int | None = None) -> Estimates:
        """The EBLUP of new rows, with a simulated root MSE; see `Fit.predict`."""
        from bayes_sae.models.plug_in import DRAWS

        model, plug_in, rng = self.model, self._plug_in, generator(self.seed, seed)
        keys, transform = row_keys(rows, [model.area, *model.by]), model.seen.transform
        fixed = model.design.build(rows, what=NEW_ROWS), model.design.offset(rows, what=NEW_ROWS)
        (mean,) = linear_draws(plug_in.point, model.terms, rows, *fixed, None)
        known, drawn = (
            linear_draws(draw(DRAWS, rng), model.terms, rows, *fixed, rng) - mean
            for draw in (plug_in.known, plug_in.uncertain)
        )
        estimate = transform.moments(mean, np.mean(known**2, axis=0))[0]
        errors, (name,) = estimate - transform.inverse(mean + drawn), model.outcomes
        return Estimates.from_moments(
            keys,
            {name: (estimate, np.sqrt(np.mean(errors**2, axis=0)))},
            method=f"Fay–Herriot, {self.method}",
            interval=transform.interval,
            errors={name: errors},
        )

    def estimates(
        self, *, by: str | list[str] | None = None, weights: str | None = None
    ) -> Estimates:
        """The EBLUP and its root MSE, with ``gamma``, the weight of an area's direct estimate.

        ``by`` and ``weights`` name columns of the model's table: larger areas, and populations.
        """
        seen, found, (name,) = self.model.seen, self.solution, self.model.outcomes
        if self.bootstrap_errors is None:
            mse, errors = seen.transform.moments(found.mean + seen.offset, found.mse)[1], None
        else:
            mse, errors = np.mean(self.bootstrap_errors**2, axis=0), {name: self.bootstrap_errors}
        table = Estimates.from_moments(
            seen.keys,
            {name: (_predict(seen, found), np.sqrt(mse))},
            n=seen.n,
            method=f"Fay–Herriot, {self.method}",
            extra={"gamma": found.gamma},
            interval=seen.transform.interval,
            errors=errors,
        )
        return finished(self.model, table, by, weights)

    def criteria(self) -> pd.Series:
        """AIC and BIC from the ordinary likelihood of the untransformed direct estimates."""
        seen, found = self.model.seen, self.solution
        value = found.log_likelihood + seen.log_jacobian
        count = len(found.coefficients) + len(found.hyperparameters)
        aic, bic = count * np.array([2, np.log(seen.sampled.sum())]) - 2 * value
        return pd.Series({"log_likelihood": value, "aic": aic, "bic": bic})

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Direct estimate minus EBLUP, or with ``level="area"`` EBLUP minus regression.

        Both are on the scale of the model, for the rows that have a direct estimate.
        """
        seen, found = self.model.seen, self.solution
        regression = seen.design.matrix @ found.coefficients + seen.offset
        mean = found.mean + seen.offset
        levels = {
            "observation": (seen.response, mean, seen.sampling_variance),
            "area": (mean, regression, found.effect_variance),
        }
        value, fitted, variance = choose(levels, level, "level of residuals")
        spread = np.sqrt(np.maximum(variance - found.conditional_variance, 0))
        standardised = (value - fitted) / np.where(spread > 0, spread, np.nan)
        table = seen.keys.assign(fitted=fitted, residual=value - fitted, standardised=standardised)
        return table[seen.sampled].reset_index(drop=True)


def _predict(seen: Observations, solution: AreaSolution) -> np.ndarray:
    return seen.transform.moments(solution.mean + seen.offset, solution.conditional_variance)[0]


def _error(seen: Observations, solution: AreaSolution, truth: np.ndarray) -> np.ndarray:
    return _predict(seen, solution) - seen.transform.inverse(truth + seen.offset)


def _covariance(
    terms: list[Term], loadings: list[Loading], values: Mapping[str, float]
) -> np.ndarray:
    """The covariance of the summed effects of all rows."""
    arrays = {name: np.array([value]) for name, value in values.items()}
    pairs = zip(terms, loadings, strict=True)
    return np.sum([z.covariance(term.covariance(arrays)) for term, z in pairs], axis=0)


@dataclass(frozen=True)
class _Solver:
    """Fits any response. Covariances are vectors where they are diagonal."""

    fit: Callable[[np.ndarray], AreaSolution]
    refit: Callable[[np.ndarray], AreaSolution]
    sampling: np.ndarray
    effects: Callable[[AreaSolution], np.ndarray]


def _has_correlations(term: Term) -> bool:
    return any(p.auxiliary for p in term.parameters)


def _solver(model: "FayHerriot", method: str) -> _Solver:
    seen, terms = model.seen, model.terms
    parameters = [p for term in terms for p in term.parameters]
    if heavy := [f.effect for f in terms if any(p.size > 1 for p in f.parameters)]:
        raise SpecificationError(f"method={method!r} needs normal effects, not {listing(heavy)}.")
    shared: dict[str, Any] = {"matrix": seen.design.matrix, "method": method}
    rows = len(seen.response)
    one_each = len(terms) == 1 and isinstance(terms[0].effect, IID) and terms[0].shape == (rows,)
    if one_each and seen.sampling_covariance is None:
        sampling = seen.sampling_variance
        fit = partial(
            fit_independent, sampling_variance=sampling, name=parameters[0].name, **shared
        )
        return _Solver(fit, fit, sampling, lambda found: found.effect_variance)

    if method not in correlated.METHODS:
        raise SpecificationError(
            f"method={method!r} needs one independent effect for each row, and independent "
            f"sampling errors. Choose from {listing(correlated.METHODS)}."
        )
    correlated.require_small(max(rows, *(term.size for term in terms)))
    matrix = seen.sampling_covariance
    matrix = np.diag(np.nan_to_num(seen.sampling_variance)) if matrix is None else matrix
    covariance = partial(_covariance, terms, [term.loading(model.data) for term in terms])
    fit = partial(
        correlated.fit_correlated,
        sampling_covariance=matrix,
        covariance=covariance,
        scales={p.name: float(p.unit) for p in parameters if p.is_scale},
        shapes={p.name: (p.lower, p.upper) for p in parameters if not p.is_scale},
        entangled=[p.name for term in terms if _has_correlations(term) for p in term.parameters],
        **shared,
    )
    refit = partial(fit, second_order=False)
    return _Solver(fit, refit, matrix, lambda found: covariance(found.hyperparameters))


def _jackknife(seen: Observations, solver: _Solver, found: AreaSolution) -> np.ndarray:
    """Each area's own direct estimate stays in its prediction; only the parameters go without."""
    if solver.sampling.ndim > 1:
        raise SpecificationError(
            "The jackknife needs independent areas, with one row each. Use mse='bootstrap'."
        )
    y, matrix = seen.response - seen.offset, seen.design.matrix

    def predicted(refit: AreaSolution) -> Predicted:
        fixed, variance = matrix @ refit.coefficients, refit.effect_variance
        gamma = np.where(seen.sampled, variance / (variance + solver.sampling), 0.0)
        return fixed + gamma * np.nan_to_num(y - fixed), variance * (1 - gamma)

    def without(row: int) -> Predicted:
        kept = seen.sampled & (np.arange(len(y)) != row)
        require_refittable(matrix[kept])
        return predicted(solver.refit(np.where(kept, y, np.nan)))

    return jackknife(predicted(found), map(without, np.flatnonzero(seen.sampled).tolist()))


def _problems(found: AreaSolution, analytic: bool) -> list[str]:
    problems = []
    if not found.converged:
        problems.append("The likelihood was not maximised. Try fewer effects.")
    if found.unidentified:
        problems.append(
            f"The data cannot determine {listing(found.unidentified)}: an effect repeats another "
            "effect or a term of the formula. Drop one of them."
        )
    if found.zero_scales:
        problems.append(
            f"{listing(found.zero_scales)} is estimated at zero, so that effect vanishes and the "
            "MSE may be too small. method='adjusted_reml' keeps every variance positive."
        )
    if found.on_bounds:
        problems.append(
            f"{listing(found.on_bounds)} is estimated at an end of its range, and the MSE treats "
            "it as known. A simpler effect may suit the data."
        )
    if analytic and found.capped and not problems:
        problems.append(
            f"The bias correction of the MSE was limited in {plural(found.capped, 'area')}, as the "
            "variance of the effects is poorly determined. Compare with mse='bootstrap'."
        )
    return problems


def fit_classical(
    model: "FayHerriot",
    method: str,
    seed: int,
    *,
    mse: str = "analytic",
    replicates: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> ClassicalFayHerriotFit:
    """Estimate the parameters, and bootstrap the MSE if asked."""
    if features := model.bayesian_only:
        raise SpecificationError(
            f"method={method!r} cannot fit a model with {' and '.join(features)}. Use "
            "method='nuts', or leave that out for a classical cross-check."
        )
    choose(dict.fromkeys(["analytic", "bootstrap", "jackknife"]), mse, "kind of mse")
    if mse != "bootstrap" and replicates is not None:
        raise SpecificationError("replicates= is for mse='bootstrap'.")
    replicates = 500 if replicates is None else replicates
    if not pd.api.types.is_integer(replicates) or replicates < 2:
        raise SpecificationError(
            f"replicates must be a whole number from 2 up, not {replicates!r}."
        )
    seen, solver = model.seen, _solver(model, method)
    found = solver.fit(seen.response - seen.offset)
    problems, errors = _problems(found, mse == "analytic"), None
    figures = {"boundary": bool(found.zero_scales or found.on_bounds), "mse": mse}
    if mse == "jackknife":
        found = replace(found, mse=_jackknife(seen, solver, found))
    if mse == "bootstrap":
        check_size(replicates, len(seen.response))
        errors = bootstrap_errors(
            seen.design.matrix @ found.coefficients,
            seen.sampled,
            solver.effects(found),
            solver.sampling,
            refit=solver.refit,
            error=partial(_error, seen),
            replicates=replicates,
            seed=seed,
            scheduler=scheduler,
            progress=progress,
        )
        failed = replicates - len(errors)
        figures |= {"replicates": replicates, "failed_replicates": failed}
        if failed:
            problems.append(f"{failed} of {replicates} bootstrap refits failed and were left out.")
    return ClassicalFayHerriotFit(
        model=model,
        method=method,
        seed=seed,
        diagnostics=Diagnostics(found.converged, tuple(problems), figures),
        solution=found,
        bootstrap_errors=errors,
    )
