"""Shares, many covariates, and the checks that reviewers ask for."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_sae as sae
from bayes_sae.errors import DataError
from tests import shared
from tests.populations import population
from tests.posteriors import assert_close, moments

SHARES = pd.DataFrame({"area": range(6), "p": [0, 0.2, 1, 0.35, 0.1, np.nan], "m": 7.5})
SHARES.loc[2, "m"] = 1.5
RNG = np.random.default_rng(1)
AREAS = pd.DataFrame(RNG.normal(size=(40, 6)), columns=list("abcdef"))
AREAS = AREAS.assign(area=range(40), v=RNG.uniform(0.2, 1, 40), k=RNG.uniform(0.5, 2, 40))
AREAS["y"] = RNG.normal(2 * AREAS["a"] - AREAS["b"], (0.8 + AREAS["v"]) ** 0.5)
X, Y, V = np.c_[np.ones(40), AREAS[["a", "b"]]], AREAS["y"].to_numpy(), AREAS["v"].to_numpy()


def binomial(data=SHARES, **options):
    options |= {"area": "area", "n_effective": "m", "likelihood": "binomial"}
    return sae.FayHerriot("p ~ 1", data, **options)


def normal(formula="y ~ a + b", data=AREAS, **options):
    return sae.FayHerriot(formula, data, area="area", variance="v", **options)


def generalised(variance, x=X, y=Y):
    covariance = np.linalg.inv(x.T / variance @ x)
    return covariance @ (x.T / variance @ y), covariance


def restricted(keep=slice(None), k=1.0):
    """The REML variance, by a search."""

    def deviance(a):
        total = (a * k**2 + V)[keep]
        beta, covariance = generalised(total, X[keep], Y[keep])
        squares = np.sum((Y - X @ beta)[keep] ** 2 / total)
        return squares + np.log(total).sum() - np.linalg.slogdet(covariance)[1]

    return optimize.minimize_scalar(deviance, bounds=(0, 9), options={"xatol": 1e-10}).x


def test_the_binomial_posterior_matches_quadrature():
    priors = {"beta": sae.Prior("Normal", sigma=2), "iid_sigma": sae.Prior("HalfNormal", sigma=1)}
    fit = binomial(priors=priors).fit(seed=1)
    b, s = (g.ravel() for g in np.meshgrid(np.linspace(-6, 4, 101), np.arange(0.025, 5, 0.05)))
    u, height = np.linspace(-7, 7, 141), stats.norm.logpdf(b, 0, 2) + stats.norm.logpdf(s)
    rates = special.expit(b[:, None] + s[:, None] * u)
    for p, m in SHARES[["p", "m"]].dropna().to_numpy():
        height += np.log(rates ** (p * m) * (1 - rates) ** (m - p * m) @ stats.norm.pdf(u))
    assert_close(fit.parameters(), *moments(height, np.c_[b, s]))
    assert fit.estimates().to_frame()[["lower", "upper"]].stack().between(0, 1).all()


def test_the_share_of_a_small_population_can_be_zero():
    table = binomial(SHARES.assign(n=8, size=12), n="n", size="size").fit(seed=1).estimates()
    assert table.to_frame()["lower"][0] == 0
    assert table.to_frame()["upper"][0] <= 4 / 12


@pytest.mark.parametrize(
    ("change", "message"), [({"p": SHARES["p"] * 100}, "percent"), ({"m": 0.0}, "effective")]
)
def test_what_is_no_share_is_refused(change, message):
    with pytest.raises(DataError, match=message):
        binomial(SHARES.assign(**change))


@pytest.mark.parametrize("precision", ["variance", "se"])
def test_precision_left_in_percent_is_noticed(precision):
    data = SHARES.iloc[[1, 3, 4]].assign(given=[0.1, 4.0, 0.1])
    options = {"area": "area", precision: "given"}
    with pytest.raises(DataError, match=r"above 1.* of area 3\. .*10,000"):
        sae.FayHerriot("p ~ 1", data, n="m", likelihood="binomial", **options)
    for scale in {"transform": "logit"}, {"transform": "arcsine"}, {"link": "logit"}:
        with pytest.warns(sae.SAEWarning, match=r"above 1.* in areas 3\. .*10,000"):
            sae.FayHerriot("p ~ 1", data, **options, **scale)


def test_advice_on_percentages_covers_their_variances():
    with pytest.raises(DataError, match="variances by 10,000"):
        normal("p ~ 1", SHARES.assign(p=30.0, v=4.0), transform="arcsine")


def test_the_normal_model_points_to_the_binomial():
    with pytest.warns(sae.SAEWarning, match="binomial"):
        normal("p ~ 1", SHARES.assign(v=0.03).drop(2)).fit(seed=1).estimates()


def test_multipliers_scale_the_effects():
    k = AREAS["k"].to_numpy()
    a = restricted(k=k)
    fixed, gamma = X @ generalised(a * k**2 + V)[0], a * k**2 / (a * k**2 + V)
    found = normal(multipliers="k").fit("reml").estimates().to_frame()["estimate"]
    np.testing.assert_allclose(found, fixed + gamma * (Y - fixed), atol=1e-4)


def test_the_jackknife_is_that_of_jiang_lahiri_and_wan():
    def without(keep):
        a = restricted(keep)
        fixed = X @ generalised((a + V)[keep], X[keep], Y[keep])[0]
        return fixed + a / (a + V) * (Y - fixed), a * V / (a + V)

    whole, each = np.array(without(slice(None))), [without(np.arange(40) != i) for i in range(40)]
    moved, shifted = np.moveaxis(each - whole, 1, 0)
    expected = whole[1] + 39 / 40 * (moved**2 - shifted).sum(axis=0)
    found = normal().fit("reml", mse="jackknife").estimates().to_frame()["se"]
    np.testing.assert_allclose(found**2, expected, rtol=1e-4)


def test_tests_of_coefficients_r_squared_and_influence():
    fit, total = normal().fit("reml"), restricted() + V
    beta, covariance = generalised(total)
    t = beta / np.diag(covariance) ** 0.5
    np.testing.assert_allclose(fit.coefficients()["p_value"], 2 * stats.t.sf(abs(t), 37), rtol=1e-3)

    hat = X @ np.linalg.pinv(X)
    error, whole = np.sum((Y - hat @ Y) ** 2) / 37, Y.var(ddof=1)
    found = fit.r_squared()["estimate"]
    assert found["adjusted"] == pytest.approx(1 - error / whole)
    noise = np.sum((1 - np.diag(hat)) * V) / 37
    parts = [2 * a / (1 + np.exp(2 * b / a)) for a, b in ((error, noise), (whole, V.mean()))]
    assert found["lahiri_suntornchost"] == pytest.approx(1 - parts[0] / parts[1])

    kept = [np.arange(40) != i for i in range(40)]
    changes = np.array([generalised(total[k], X[k], Y[k])[0] - beta for k in kept])
    expected = np.sum(changes @ np.linalg.inv(covariance) * changes, axis=1) / 3
    np.testing.assert_allclose(fit.influence()["cooks_distance"], expected, rtol=1e-3, atol=1e-8)

    sampled = normal().fit(seed=1)
    spread = sampled.estimates().draws[0].to_numpy().var(axis=1)
    bayesian = sampled.r_squared()["estimate"]["bayesian"]
    assert bayesian == pytest.approx(np.mean(spread / (spread + V.mean())), abs=0.003)


@pytest.mark.parametrize("method", ["aic", "bic", "lasso"])
def test_selection_keeps_the_true_covariates(method):
    chosen = normal("y ~ .", AREAS.drop(columns="k")).select(method)
    assert {"a", "b"} <= set(chosen.formula.split())
    assert "too short" in repr(chosen)
    if method != "lasso":
        refit = normal(chosen.formula).fit("ml").criteria()[method]
        start = normal("y ~ 1").fit("ml").criteria()[method]
        steps = chosen.steps["criterion"]
        assert steps.iloc[-1] - steps.iloc[0] == pytest.approx(refit - start)


def test_inflation_factors_and_repeated_covariates():
    data = AREAS.assign(c=AREAS["a"] + AREAS["c"] / 10)
    model = normal("y ~ a + b + c", data)
    np.testing.assert_allclose(model.vif(), np.diag(np.linalg.inv(data[["a", "b", "c"]].corr())))
    assert len(model.select("vif").formula.split("+")) == 2
    for values in (2 * AREAS["a"], 1.0):
        with pytest.raises(DataError, match="'c'"):
            normal("y ~ a + c", AREAS.assign(c=values))


def test_only_terms_that_the_others_determine_are_infinitely_inflated():
    data, priors = AREAS.assign(d=AREAS["a"] - AREAS["b"] / 100), {"beta": sae.Prior("Shrinkage")}
    model = normal("y ~ a + b + c + d", data, priors=priors)
    alone = np.linalg.inv(data[["a", "b", "c"]].corr())[2, 2]
    np.testing.assert_allclose(model.vif(), [np.inf, np.inf, alone, np.inf])
    steps = model.select("vif").steps
    assert steps["criterion"].tolist()[1:] == [np.inf]
    assert steps["term"].iloc[1] in "ad"


@pytest.mark.slow
def test_shrinkage_converges_with_more_covariates_than_areas_in_any_units():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 44))).add_prefix("z")
    data, priors = AREAS.drop(columns="k").join(noise), {"beta": sae.Prior("Shrinkage")}
    found = [
        normal("y ~ .", data.assign(a=data["a"] * unit), priors=priors).fit(seed=1).parameters()
        for unit in (1, 1000)
    ]
    assert found[0]["estimate"]["a"] == pytest.approx(2, abs=0.5)
    assert found[1]["estimate"]["a"] * 1000 == pytest.approx(found[0]["estimate"]["a"], abs=0.03)
    # Each alone, by least squares, is about 0.3 from zero.
    alone = noise.corrwith(data["y"]) * data["y"].std() / noise.std()
    assert found[0]["estimate"].filter(regex="^z").abs().mean() < alone.abs().mean() / 3


def test_validation_finds_the_error_of_an_estimator_whose_error_is_known():
    people, found = population("lognormal"), []
    true = people.truth()["headcount"]
    wrong = true + np.random.default_rng(0).normal(0, 0.1, 60)

    def given(values):
        moments = {"headcount": (values.to_numpy(), np.full(60, 0.1))}
        keys = pd.DataFrame({"area": values.index})
        return lambda rows: sae.Estimates.from_moments(keys, moments, method="given")

    for seed in range(10):
        survey = sae.Survey(people.survey(seed), weights="weight", strata="area")
        candidates = {"wrong": given(wrong), "true": given(true)}
        options = {"by": "area", "indicator": "headcount", "poverty_line": people.line}
        found.append(survey.validate(candidates, "y", **options)["mse"])
    mean = pd.concat(found, axis=1).mean(axis=1)
    assert mean["wrong"] == pytest.approx(np.mean((wrong - true) ** 2), rel=0.2)
    assert abs(mean["true"]) < 0.0015


@pytest.mark.slow
def test_ghana_converges_with_all_its_covariates():
    table = shared.table("ghana_districts.csv")
    formula = "headcount ~ " + " + ".join(table.columns[7:])
    options = {"variance": "variance", "n": "households", "likelihood": "binomial"}
    priors = {"beta": sae.Prior("Shrinkage")}
    fit = sae.FayHerriot(formula, table, area="district", priors=priors, **options).fit(seed=1)
    assert len(fit.model.observations()) == 214
    assert fit.estimates().to_frame()["estimate"].between(0, 1).sum() == 216
