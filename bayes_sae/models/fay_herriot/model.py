"""The specification of a Fay–Herriot model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, require_columns
from bayes_sae.data.formula import parse_formula
from bayes_sae.effects import IID, Effect, as_effects, bind_effects, with_trends
from bayes_sae.effects.multiplied import multiplied
from bayes_sae.errors import DataError, SpecificationError, choose, listing
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.fay_herriot.independent import (
    METHODS,
    adjusted_r_squared,
    fit_independent,
)
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianModel
from bayes_sae.models.fay_herriot import responses, tables
from bayes_sae.models.fay_herriot.classical import fit_classical
from bayes_sae.models.fay_herriot.fit import FayHerriotFit
from bayes_sae.models.fay_herriot.observations import Columns, check_sources, observe
from bayes_sae.models.fay_herriot.transforms import IDENTITY, LINKS, TRANSFORMS
from bayes_sae.models.fay_herriot.variances import KINDS
from bayes_sae.models.log_variance import is_formula
from bayes_sae.models.responses import RESPONSE, stacked_rows
from bayes_sae.models.rows import absent_areas, sorted_rows, warn_of_absent, written_out
from bayes_sae.models.selection import Regression, Selecting
from bayes_sae.priors import Prior, shrunk_by

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel

_MOST_LISTED = 12
_LAWS = {
    "independent": "each D apart from the others",
    "hierarchical": "variance_df·unit_sigma²/(n·D) ~ χ²(variance_df)",
}


class FayHerriot(Selecting, BayesianModel):
    """Improve direct estimates with area-level covariates (Fay and Herriot 1979).

    The direct estimate of area i is yᵢ ~ N(θᵢ, Dᵢ), with Dᵢ known, and θᵢ = xᵢ'β + uᵢ.

    Besides ``"nuts"``, ``fit`` takes ``method="reml"``, ``"ml"``, ``"moments"`` or
    ``"adjusted_reml"`` (whose variance is never zero), each with ``mse="analytic"``,
    ``"jackknife"`` or ``"bootstrap"``. The bootstrap takes ``replicates``, ``scheduler`` and
    ``progress``.

    Parameters
    ----------
    formula : str
        The response is a column of ``data``, or an indicator if ``data`` is an ``Estimates``.
        ``"y1 + y2 ~ x"`` is the multivariate model, whose effects are correlated. A ``.``
        stands for all the columns that have no other job.
    data : DataFrame or Estimates
        A row for each domain; one whose response is missing is predicted. The result of
        ``Survey.direct`` brings its own standard errors, sample sizes and keys.
    area : str
        The column of area ids.
    variance, se : str or list of str, optional
        The column of sampling variances, or of standard errors, before any transform; one for
        each response.
    covariance : DataFrame, list of str or 0, optional
        In their place, the covariance of correlated direct estimates, with area ids as index and
        as columns (with ``by``, a MultiIndex of the area and those columns). With several
        responses, it goes beside them: a column of covariances for each pair (1 and 2, 1 and 3,
        ..., 2 and 3, ...), or 0.
    covariates : DataFrame, optional
        Joined to ``data`` by id. Areas that only this table has are predicted.
    by : str or list of str, optional
        Further key columns, such as year or sex, when an area has several rows.
    effects : Effect or list of Effect
        How areas borrow strength.
    priors : dict, optional
        By parameter name. Classical fits do not use them.
    n, df : str, optional
        The columns of sample sizes, and of the variances' degrees of freedom if not n − 1.
    sampling_variance : {"known", "independent", "hierarchical"} or str
        Other than ``"known"``, the variances are only estimates: each on its own (You and Chapman
        2006), pooled about σ²/n (Arora and Lahiri 1997), or pooled about a formula for the log
        variance, such as ``"~ log(n) + urban"``. A pooled variance may be missing.
    transform : {"log", "logit", "arcsine"}, optional
        The scale of the model. Estimates come back on the original scale.
    link : {"log", "logit"}, optional
        The unmatched model: errors stay on the original scale, and link(θᵢ) = xᵢ'β + uᵢ (You and
        Rao 2002).
    n_effective : str, optional
        The column of effective sample sizes, for a binomial likelihood or the arcsine transform.
    indicator : str, optional
        What the estimates are called: by default ``"mean"``, or the indicator of ``data``.
    likelihood : {"normal", "binomial"}
        The binomial is for shares: each counts as successes out of its effective sample size,
        with logit(θᵢ) = xᵢ'β + uᵢ. Shares of 0 and 1 and areas of one cluster are data like any
        other. Without ``n_effective``, the sizes come from a design effect pooled over the areas.
    size : str, optional
        With the binomial, the column of population sizes, in the units that were sampled. The
        estimate is then of the population's own share, whose interval can reach 0. The result of
        ``Survey.direct`` brings its sums of weights.
    multipliers : str, optional
        A column of known factors bᵢ on the areas' effects: θᵢ = xᵢ'β + bᵢuᵢ.

    Examples
    --------
    >>> areas = pd.DataFrame({"district": list("abcde"), "y": [1, 5, 3, 7, None], "v": 2.0})
    >>> fit = FayHerriot("y ~ 1", areas, area="district", variance="v").fit(method="reml")
    >>> fit.estimates().to_frame()["estimate"].round(2).tolist()
    [1.9, 4.7, 3.3, 6.1, 4.0]
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame | Estimates,
        *,
        area: str,
        variance: str | list[str] | None = None,
        se: str | list[str] | None = None,
        covariance: pd.DataFrame | list[str] | float | None = None,
        covariates: pd.DataFrame | None = None,
        by: str | Sequence[str] | None = None,
        effects: Effect | Sequence[Effect] = IID(),
        priors: Mapping[str, Prior] | None = None,
        n: str | list[str] | None = None,
        df: str | None = None,
        sampling_variance: str = "known",
        transform: str | None = None,
        link: str | None = None,
        n_effective: str | list[str] | None = None,
        indicator: str | None = None,
        likelihood: str = "normal",
        size: str | None = None,
        multipliers: str | None = None,
    ) -> None:
        self.effects, self.likelihood, self.multipliers = (
            as_effects(effects),
            likelihood,
            multipliers,
        )
        shares = choose({"normal": False, "binomial": True}, likelihood, "likelihood")
        jobs: list[Any] = [by, variance, se, n, df, n_effective, size, multipliers]
        jobs += [covariance] if isinstance(covariance, list) else []
        formula = (
            written_out(
                formula,
                data.domains if isinstance(data, Estimates) else data,
                area,
                self.effects,
                *(
                    name
                    for job in jobs
                    for name in (job if isinstance(job, list | tuple) else [job])
                ),
                *(data.keys if isinstance(data, Estimates) else []),
                joined=[covariates] if isinstance(covariates, pd.DataFrame) else [],
            )
            if "." in str(formula)
            else formula
        )
        names, read = _formula_columns(formula)
        several = len(names) > 1
        curve = IDENTITY if transform is None else choose(TRANSFORMS, transform, "transform")
        self.link_function = IDENTITY if link is None else choose(LINKS, link, "link")
        if not is_formula(sampling_variance):
            choose(dict.fromkeys([*KINDS, "~ formula"]), sampling_variance, "sampling_variance")
        _require_compatible(several, sampling_variance, covariance, transform, link, indicator)
        if shares:
            _require_plain(several, sampling_variance, covariance, transform, link)
        if by is None and isinstance(data, Estimates):
            by = data.keys
        keys = list(dict.fromkeys([area, *([by] if isinstance(by, str) else by or [])]))
        given: dict[str, Any] = {"variance": variance, "se": se, "covariance": covariance}
        given |= {"n": n, "df": df, "n_effective": n_effective, "size": size}
        if isinstance(data, Estimates):
            indicator = None if several else indicator or names[0]
            data, given = tables.from_direct(
                data, names, keys, given, curve, sampling_variance, shares
            )
        self._given = dict(given)
        covariance = given.pop("covariance")
        if isinstance(covariance, pd.DataFrame):
            self._given["covariance"] = covariance.copy()
        paired = responses.covariance_columns(covariance, names) if several else []
        covariance = None if several else covariance
        listed = [
            responses.one_each(argument, value, names, shared=argument not in ("variance", "se"))
            for argument, value in given.items()
        ]
        columns = [
            Columns(**dict(zip(given, own, strict=True))) for own in zip(*listed, strict=True)
        ]
        check_sources(columns[0], covariance, curve, shares)
        if not self.effects:
            raise SpecificationError("A Fay–Herriot model needs an effect, such as sae.IID().")
        read += [*paired, *(name for own in listed for name in own if name)]
        read += [name for effect in self.effects for name in effect.columns(area)]
        read += filter(None, [multipliers])
        if is_formula(sampling_variance):
            parsed = parse_formula(sampling_variance)
            read += [
                name for name in parsed.columns(parsed.factors) if name != "n" or not given["n"]
            ]

        require_columns(data, [*keys, *names])
        tables.require_unique_rows(data, keys, "the data")
        if covariates is not None:
            data = tables.join_covariates(data, covariates, keys, read)
        self.formula, self.area, self.by = formula, area, keys[1:]
        self.data, self.whole_data = sorted_rows(data, keys, read)
        self.rows, self.terms = self.data, bind_effects(self.effects, self.data, area)
        if multipliers is not None:
            if several:
                raise SpecificationError("multipliers= is for one response.")
            self.terms = multiplied(self.terms, self.data, area, multipliers)
        warn_of_absent(absent_areas(self.effects, self.data, area), "response")
        self.transform, self.link, self.sampling_variance = transform, link, sampling_variance
        self.indicator, self.priors = None if several else indicator or "mean", dict(priors or {})
        self.outcomes = {
            self.indicator or name: observe(
                f"`{name}` ~{formula.partition('~')[2]}" if several else formula,
                self.data,
                keys,
                columns=own,
                covariance=covariance,
                transform=curve,
                unknown_ok=sampling_variance not in ("known", "independent"),
                shrunk=shrunk_by(priors),
                shares=shares,
                bounded=transform in ("logit", "arcsine") or link == "logit",
            )
            for name, own in zip(names, columns, strict=True)
        }
        for name, seen in self.outcomes.items():
            design = with_trends(seen.design, self.terms, self.data)
            self.outcomes[name] = replace(seen, design=design)
        if len({tuple(seen.design.names) for seen in self.outcomes.values()}) > 1:
            raise DataError("Only some responses need a smooth's column: put it in the formula.")
        self.seen, *_ = each = list(self.outcomes.values())
        self.joint_covariance = responses.joint_covariance(each, self.data, paired, area)
        self.design = self.seen.design
        if several:
            self.rows = stacked_rows(self.data, names)
            self.outcome_keys = (RESPONSE,)
        if self.priors or self.bayesian_only:
            self.latent  # noqa: B018  (building it checks them)

    @property
    def has_shares(self) -> bool:
        """Whether a normal likelihood on the plain scale has been given values from 0 to 1."""
        plain = self.likelihood == "normal" and not (self.transform or self.link)
        direct = np.concatenate([seen.direct[seen.sampled] for seen in self.outcomes.values()])
        return plain and bool(((direct >= 0) & (direct <= 1)).all())

    @property
    def bayesian_only(self) -> list[str]:
        """What the model has that no classical method can fit."""
        found = {
            "likelihood='binomial'": self.likelihood == "binomial",
            "several responses": len(self.outcomes) > 1,
            f"link={self.link!r}": self.link is not None,
            f"sampling_variance={self.sampling_variance!r}": self.sampling_variance != "known",
        }
        return [feature for feature, present in found.items() if present]

    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sampled rows, and their estimates and variances on η's scale, less any offset."""
        if len(self.outcomes) > 1:
            raise SpecificationError("This is for a model of one response.")
        likelihood = self.latent.likelihood
        guess, precision = likelihood.rough()
        return (
            likelihood.rows,
            guess - np.broadcast_to(self.seen.offset, len(self.data))[likelihood.rows],
            1 / precision,
        )

    def _regression(self) -> Regression:
        rows, y, variance = self._linear()
        fit = partial(fit_independent, y, sampling_variance=variance, method="ml")
        weights = 1 / (variance + fit(np.ones((len(y), 1))).effect_variance)
        areas = domains(self.data.iloc[rows], self.area)[1]
        return Regression(rows, y, weights, areas, lambda matrix: fit(matrix).log_likelihood)

    def explained(self) -> dict[str, np.ndarray]:
        """The R² that do not depend on the fit; see ``fit.r_squared``."""
        if len(self.outcomes) > 1 or self.design.has_shrunk:
            return {}
        rows, y, variance = self._linear()
        return adjusted_r_squared(y, self.design.matrix[rows], variance)

    def arguments(self) -> dict[str, Any]:
        names = ["formula", "area", "by", "effects", "priors", "indicator"]
        names += ["sampling_variance", "transform", "link", "likelihood", "multipliers"]
        return (
            {name: getattr(self, name) for name in names} | self._given | {"data": self.whole_data}
        )

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        classical = {method: partial(fit_classical, self, method) for method in METHODS}
        return {**self._samplers(), **classical}

    def _build_latent(self) -> "LatentModel":
        from bayes_sae.models.fay_herriot.latent import build_latent

        return build_latent(self)

    @property
    def predictor_rows(self) -> pd.DataFrame:
        return self.rows

    def _bayesian_fit(self, **fields: Any) -> FayHerriotFit:
        return FayHerriotFit(**fields)

    def equations(self) -> list[str]:
        names = [seen.design.response_names[0] for seen in self.outcomes.values()]
        response = ", ".join(f"{self.transform}({n})" if self.transform else n for n in names)
        correlated = not (self.joint_covariance is None and self.seen.sampling_covariance is None)
        lines = [f"{response} ~ N(θ, known sampling {'covariance' if correlated else 'variance'})"]
        if (kind := self.sampling_variance) != "known":
            law = _LAWS.get(kind, f"variance_df·m/D ~ χ²(variance_df), log m {kind.strip()}")
            lines = [f"{response} ~ N(θ, D)", f"df·(estimated variance)/D ~ χ²(df), {law}"]
        link = self.link
        if self.likelihood == "binomial":
            lines, link = (
                [f"m·{response} ~ Binomial(m, θ), with m the effective sample size"],
                "logit",
            )
        terms = self.latent.predictor.terms if len(names) > 1 else self.terms
        parts = [name if name == "Intercept" else f"β·{name}" for name in self.seen.design.names]
        parts += [*self.design.offset_names, *(term.symbol() for term in terms)]
        if len(self.design.names) > _MOST_LISTED:
            parts[: len(self.design.names)] = [f"x'β ({len(self.design.names)} terms)"]
        return [
            *lines,
            f"{f'{link}(θ)' if link else 'θ'} = {' + '.join(parts)}",
            *(term.equation() for term in terms),
        ]


def _formula_columns(formula: str) -> tuple[list[str], list[str]]:
    """The responses, and every column that the formula reads."""
    parsed = parse_formula(formula)
    found = [parsed.factors[label] for label in parsed.responses]
    if not found or any(response.kind != "column" for response in found):
        raise SpecificationError(
            f"The left of {formula!r} must be a plain column, to which the sampling variances "
            "belong. For another scale use transform=, which converts the variances too."
        )
    return [response.value for response in found], parsed.columns(parsed.factors)


def _require_plain(
    several: bool, variances: str, covariance: Any, transform: Any, link: Any
) -> None:
    given = {
        "several responses": several,
        "sampling_variance=": variances != "known",
        "covariance=": covariance is not None,
        "transform=": transform is not None,
        "link=": link not in (None, "logit"),
    }
    if refused := [name for name, present in given.items() if present]:
        raise SpecificationError(
            f"likelihood='binomial' has its own variances and a logit link, so it cannot go with "
            f"{listing(refused)}."
        )


def _require_compatible(
    several: bool, variances: str, covariance: Any, transform: Any, link: Any, indicator: Any
) -> None:
    correlated = ["several responses"] if several else ["covariance="] * (covariance is not None)
    modelled = ["link="] * bool(link) + ["sampling_variance="] * (variances != "known")
    if correlated and modelled:
        raise SpecificationError(
            f"{listing(modelled)} needs one response with independent errors, so it cannot go with "
            f"{correlated[0]}."
        )
    if link and transform:
        raise SpecificationError(
            "Give transform= (errors on the transformed scale) or link= (on the original scale), "
            "not both."
        )
    if several and indicator:
        raise SpecificationError("Several responses keep their own names. Leave indicator= out.")
