"""The classical fits of NestedError, through the public interface."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from bayes_sae import IID, NestedError, load
from bayes_sae.errors import ConvergenceWarning, DataError, DataWarning, SpecificationError
from bayes_sae.models.nested_error import compare_variances
from tests import shared

TWO_FOLD = [IID(), IID(on="village")]
LINE = 22.0


def simulate(seed=0, area_sd=0.25, village_sd=0.0, areas=30, size=200):
    """A synthetic census, and a survey of half the villages in five areas out of six."""
    fixed, rng = np.random.default_rng(99), np.random.default_rng(seed)
    row = np.arange(areas * size)
    census = pd.DataFrame({"area": row // size, "village": row * 8 // size})
    census["x"], census["w"] = fixed.normal(size=len(row)), fixed.uniform(1, 3, len(row))
    census["region"] = census["area"] % 3
    census["t"] = 3 + 0.3 * census["x"] + 0.4 * rng.normal(size=len(row))
    census["t"] += area_sd * rng.normal(size=areas)[census["area"]]
    census["t"] += village_sd * rng.normal(size=areas * 8)[census["village"]]
    census["y"] = np.exp(census["t"])
    return census, census[(row % 5 == 0) & (census["village"] % 2 == 0) & (census["area"] % 6 > 0)]


def means_of(census):
    return census.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))


def test_corn_reference():
    expected = shared.reference("nested_error_corn")["REML"]
    names = {
        "CountyIndex": "County",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    means = shared.table("cornsoybeanmeans.csv").rename(columns=names)
    formula = "CornHec ~ CornPix + SoyBeansPix"
    fit = NestedError(formula, shared.table("cornsoybean.csv"), area="County").fit("reml")
    check_parameters(fit, expected)
    found = fit.estimates(means=means[::-1], size="PopnSegments").to_frame()
    assert_allclose(found["estimate"], expected["eblup"], rtol=1e-5)


def check_parameters(fit, expected):
    target = [*expected["beta"], expected["sigma2_u"], expected["sigma2_e"]]
    found = fit.parameters()["estimate"].to_numpy().copy()
    found[-2:] **= 2
    assert_allclose(found, target, rtol=1e-5)


def test_income_reference():
    reference = shared.reference("poverty_income")
    formula = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
    survey = shared.table("income_survey.csv.gz")
    fit = NestedError(formula, survey, area="prov", transform="log", shift=3500).fit("reml")
    check_parameters(fit, reference["EB"])
    with pytest.warns(DataWarning, match="census"):
        found = fit.estimates(
            shared.table("income_out_of_sample.csv.gz"),
            indicators=["headcount", "gap"],
            poverty_line=reference["poverty_line"],
            add_sample=True,
            mse="none",
        )
    table = found.to_frame().pivot(index="prov", columns="indicator", values="estimate")
    for name in ("headcount", "gap"):
        assert_allclose(table.loc[reference["EB"]["prov"], name], reference["EB"][name], atol=0.003)


@pytest.mark.parametrize("effects", [[IID()], TWO_FOLD])
def test_census_eb_matches_dense_conditioning(effects):
    census, survey = simulate(village_sd=0.2, areas=18)
    fit = NestedError("y ~ x", survey, area="area", effects=effects, transform="log").fit("reml")
    intercept, slope, *sds, residual = fit.parameters()["estimate"]

    def covariance(rows):
        same = (rows[c].to_numpy()[:, None] == survey[c].to_numpy() for c in ("area", "village"))
        return sum(sd**2 * part for sd, part in zip(sds, same, strict=False))

    cross = covariance(census)
    gain = cross @ np.linalg.inv(covariance(survey) + residual**2 * np.eye(len(survey)))
    centre = (
        intercept + slope * census["x"] + gain @ (survey["t"] - intercept - slope * survey["x"])
    )
    variance = np.sum(np.square(sds)) + residual**2 - np.sum(gain * cross, axis=1)
    units = {
        "headcount": ndtr((np.log(LINE) - centre) / variance**0.5),
        "mean": np.exp(centre + variance / 2),
    }
    found = fit.estimates(census, indicators=list(units), poverty_line=LINE, mse="none").to_frame()
    for name, values in units.items():
        expected = values.groupby(census["area"]).mean()
        assert_allclose(found.loc[found["indicator"] == name, "estimate"], expected, rtol=2e-4)


def test_eb_of_the_mean_is_the_eblup_and_the_three_mses_agree():
    census, survey = simulate()
    fit = NestedError("t ~ x", survey, area="area").fit("reml", seed=1)
    options = {"means": means_of(census), "size": "size"}
    analytic = fit.estimates(**options).to_frame()
    for other in (
        fit.estimates(**options, mse="bootstrap").to_frame(),
        fit.estimates(census.drop(survey.index), add_sample=True).to_frame(),
    ):
        assert_allclose(other["estimate"], analytic["estimate"], rtol=1e-6)
        assert other["n"].tolist() == analytic["n"].tolist()
        assert abs(np.mean((other["se"] / analytic["se"]) ** 2) - 1) < 0.08
    partly = census.assign(t=survey["t"])
    with pytest.warns(DataWarning, match="without a response"):
        rest = NestedError("t ~ x", partly, area="area").fit("reml").estimates(mse="none")
    assert_allclose(rest.to_frame()["estimate"], analytic["estimate"], rtol=1e-6)


def test_a_fully_sampled_area_is_known():
    _, survey = simulate()
    fit = NestedError("t ~ x", survey, area="area").fit("reml")
    found = fit.estimates(means=means_of(survey), size="size", indicators="total").to_frame()
    assert_allclose(found["estimate"], survey.groupby("area")["t"].sum())
    assert_allclose(found["se"], 0, atol=1e-9)


@pytest.mark.parametrize("method", ["pseudo_eblup", "iwee"])
def test_pseudo_eblup_benchmarks_itself_to_the_survey_regression_total(method):
    census, survey = simulate()
    means = means_of(census[census["area"].isin(survey["area"])])
    survey = survey.assign(w=200 * survey["w"] / survey.groupby("area")["w"].transform("sum"))
    fit = NestedError("t ~ x", survey, area="area", weights="w").fit(method)
    gap = 200 * means["x"].sum() - survey["w"] @ survey["x"]
    total = survey["w"] @ survey["t"] + gap * fit.parameters().loc["x", "estimate"]
    assert_allclose(200 * fit.estimates(means=means).to_frame()["estimate"].sum(), total)


def test_equal_weights_reduce_pseudo_eblup_to_the_eblup():
    census, survey = simulate()
    model = NestedError("t ~ x", survey.assign(w=7), area="area", weights="w")
    plain, pseudo = (
        model.fit(method).estimates(means=means_of(census), size="size").to_frame()
        for method in ("henderson", "pseudo_eblup")
    )
    assert_allclose(pseudo[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-9)


@pytest.mark.parametrize("method", ["reml", "pseudo_eblup", "ell", "survey_regression"])
def test_row_order_id_type_units_and_scheduler_change_nothing(method):
    census, survey = simulate(village_sd=0.2)

    def run(census, survey, unit, scheduler):
        model = NestedError(
            "y ~ x",
            survey.assign(y=survey["y"] * unit),
            area="area",
            effects=TWO_FOLD,
            transform="log",
            weights=None if method == "reml" else "w",
        )
        found = model.fit(method, seed=3).estimates(
            census,
            indicators=["gap", "gini"],
            poverty_line=LINE * unit,
            by={"areas": "area", "all": []},
            replicates=4,
            scheduler=scheduler,
            **({} if method in ("ell", "survey_regression") else {"simulations": 2}),
        )
        return pd.concat([e.to_frame() for e in found.values()])[["estimate", "se"]]

    first = run(census, survey, 1, "serial")
    assert_allclose(run(census, survey, 1, "threads"), first, rtol=1e-12)
    mixed = [t.sample(frac=1, random_state=1).astype({"area": str}) for t in (census, survey)]
    assert_allclose(run(*mixed, 1000, "serial"), first, rtol=1e-3)


@pytest.mark.slow
def test_processes_give_the_same_bootstrap():
    census, survey = simulate()
    fit = NestedError("t ~ x", survey, area="area").fit("reml", seed=1)
    options = {"means": means_of(census), "mse": "bootstrap", "replicates": 6}
    serial, spread = (fit.estimates(**options, scheduler=s) for s in ("serial", "processes"))
    pd.testing.assert_frame_equal(serial.to_frame(), spread.to_frame(), check_exact=True)


@pytest.mark.parametrize("residuals", ["normal", "empirical"])
@pytest.mark.parametrize("variance", ["common", "~ x"])
def test_ell_bootstrap_variance_is_the_sum_of_its_parts(variance, residuals):
    census, survey = simulate(area_sd=0, village_sd=0.2)
    options = {"effects": IID(on="village"), "weights": "w", "residual_variance": variance}
    fit = NestedError("t ~ x", survey, area="area", **options).fit("ell", seed=1)
    for by in ("area", "region"):
        found = fit.estimates(census, by=by, replicates=1500, residuals=residuals).to_frame()
        parts = fit.decompose_variance(census, by=by)
        assert_allclose(found["se"] ** 2, parts["total_variance"], rtol=0.15)
        intercept, slope = fit.parameters()["estimate"].iloc[:2]
        assert_allclose(
            found["estimate"], intercept + slope * census.groupby(by)["x"].mean(), atol=0.01
        )


def test_variance_parts_have_their_closed_forms_and_can_be_compared():
    census, survey = simulate(village_sd=0.2)
    model = NestedError("t ~ x", survey, area="area", effects=TWO_FOLD)
    fit = model.fit("reml")
    variances = fit.parameters()["estimate"].to_numpy()[2:] ** 2
    parts = fit.decompose_variance(census, by="region")
    columns = ["area_variance", "cluster_variance", "household_variance"]
    assert_allclose(parts[columns], np.tile(variances / [10, 80, 2000], (3, 1)))
    whole = fit.decompose_variance(census.assign(x=0.0, people=3), by=[], count="people")
    assert_allclose(whole["coefficient_variance"], fit.parameters().loc["Intercept", "se"] ** 2)
    assert_allclose(whole["household_variance"], variances[2] / 18000)
    tests = compare_variances({m: model.fit(m).decompose_variance(census) for m in ("ml", "ell")})
    total = tests[tests["part"] == "total"].set_index("method")
    assert total.loc["ml", "z"] > 3
    assert_allclose(total["z"] ** 2, total["h"], rtol=1e-3)


def test_shift_and_power_are_recovered_and_criteria_carry_the_jacobian():
    census, _ = simulate(areas=100)

    def fit(y, **options):
        return NestedError("y ~ x", census.assign(y=y), area="area", **options).fit("reml")

    shifted = fit(census["y"] - 15, transform="log", shift="estimate")
    assert abs(shifted.parameters().loc["shift", "estimate"] - 15) < 0.5
    rooted = fit((1 + census["t"] / 2) ** 2, transform="box_cox")
    assert abs(rooted.parameters().loc["power", "estimate"] - 0.5) < 0.15
    linear = fit(census["y"], transform="box_cox", power=1).criteria()
    assert_allclose(linear, fit(census["y"]).criteria())
    logged = fit(census["y"], transform="log").criteria()["log_likelihood"]
    assert_allclose(logged, fit(census["t"]).criteria()["log_likelihood"] - census["t"].sum())
    with pytest.warns(ConvergenceWarning, match="end of the range"):
        fit(-census["y"], transform="log", shift="estimate")


@pytest.mark.parametrize("method", ["reml", "ml", "henderson", "ell", "pseudo_eblup", "iwee"])
def test_a_boundary_is_reported(method):
    census, survey = simulate()
    flat = survey.assign(t=survey["t"] - survey.groupby("area")["t"].transform("mean"))
    with pytest.warns(ConvergenceWarning, match="iid_sigma is estimated at zero"):
        fit = NestedError("t ~ 1", flat, area="area").fit(method)
    assert fit.diagnostics.converged
    assert fit.parameters().loc["iid_sigma", "estimate"] == 0
    assert np.isfinite(fit.estimates(census, replicates=5).to_frame()["se"]).all()


def test_residuals_printing_and_the_covariate_check():
    census, survey = simulate(village_sd=0.2)
    model = NestedError("y ~ x", survey, area="area", effects=TWO_FOLD, transform="log")
    fit = model.fit("reml")
    assert "log(y) = x·beta + iid[area] + iid_village[village] + e" in repr(model)
    assert "iid_village_sigma" in repr(fit)
    rows = fit.residuals()
    assert_allclose(rows["fitted"] + rows["residual"], survey.loc[rows.index, "t"])
    assert 0.85 < rows["standardised"].std() < 1
    assert 0.85 < fit.residuals("area")["standardised"].std() < 1.15
    assert not fit.compare_covariates(census)["differs"].any()
    assert fit.compare_covariates(census.assign(x=census["x"] + 1))["differs"].all()


@pytest.mark.parametrize(
    ("arguments", "method", "error", "message"),
    [
        ({"transform": "logs"}, "reml", SpecificationError, "Did you mean 'log'"),
        ({"shift": 3}, "reml", SpecificationError, "needs transform"),
        ({"transform": "log", "power": 1}, "reml", SpecificationError, "box_cox"),
        ({"transform": "log", "shift": -10}, "reml", DataError, "at or below 10 in"),
        ({"weights": "x"}, "iwee", DataError, "'x' must be positive"),
        ({"errors": "student_t"}, "reml", SpecificationError, "cannot fit errors='student_t'"),
        ({"residual_variance": "hierarchical"}, "ell", SpecificationError, "'hierarchical'"),
        ({"residual_variance": "~ x"}, "ml", SpecificationError, "cannot fit residual_variance"),
        ({"effects": IID(df=4)}, "ml", SpecificationError, "needs normal effects"),
        ({"effects": TWO_FOLD}, "iwee", SpecificationError, "2 effects"),
        ({"effects": [IID(), IID(on="number")]}, "reml", DataError, "not nested"),
        ({"effects": [IID(), IID(name="again")]}, "reml", DataError, "'again' cannot be estimated"),
        ({"effects": IID(on="w")}, "reml", DataError, "does not vary within"),
        ({"formula": "y ~ C(area)"}, "reml", DataError, "'iid' cannot be estimated"),
    ],
)
def test_models_that_cannot_be_fitted_are_refused(arguments, method, error, message):
    survey = simulate()[1].assign(number=lambda table: table["village"] % 8)
    with pytest.raises(error, match=message):
        NestedError(**{"formula": "y ~ x", **arguments}, data=survey, area="area").fit(method)


def test_bad_requests_are_refused():
    census, survey = simulate()
    means, model = means_of(census), NestedError("t ~ x", survey, area="area", weights="w")
    with pytest.warns(DataWarning, match="does not use the survey weights"):
        fit = model.fit("reml")
    for options, message in [
        ({}, "Give census="),
        ({"means": means, "census": census}, "cannot go with 'census'"),
        ({"means": means.drop(columns="x")}, "lack 'x'"),
        ({"means": pd.concat([means, means])}, "population means"),
        ({"means": means.assign(size=3), "size": "size"}, "below the sample size"),
        ({"means": means, "indicators": "gini"}, "only the mean and total"),
        ({"means": means, "indicators": "total"}, "needs size="),
        ({"census": census, "replicate": 3}, "Did you mean 'replicates'"),
        ({"census": census, "mse": "analytic"}, "Unknown mse"),
        ({"census": census, "add_sample": survey[1:]}, "not the survey"),
    ]:
        with pytest.raises((DataError, SpecificationError), match=message):
            fit.estimates(**options)
    with pytest.warns(DataWarning, match="No estimates are made"):
        fit.estimates(means=means[2:])


def test_pymc_is_not_imported():
    code = (
        "import sys, pandas, bayes_sae\n"
        "data = pandas.DataFrame({'a': [1, 1, 2, 2, 3, 3], 'y': [1, 2, 5, 7, 9, 12]})\n"
        "bayes_sae.NestedError('y ~ 1', data, area='a').fit('reml').estimates(means=data[::2])\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def study(method, repeats, *, effects=TWO_FOLD, linked=False, **truth):
    """The mean claimed and true MSE of the headcount, in sampled and in unsampled areas."""
    claimed, squares = [], []
    for seed in range(repeats):
        census, survey = simulate(seed, areas=60, **truth)
        weights = None if method == "reml" else "w"
        model = NestedError(
            "y ~ x", survey, area="area", effects=effects, transform="log", weights=weights
        )
        # Census EB takes the sample to be no part of the census, and here it would be a tenth.
        rest = census.drop(survey.index)
        people = census if linked else rest
        found = model.fit(method, seed=seed).estimates(
            rest,
            indicators="headcount",
            poverty_line=LINE,
            add_sample=linked,
            replicates=100 if method == "ell" else 8,
            scheduler="serial",
        )
        table = found.to_frame()
        true = (people["y"] < LINE).groupby(people["area"]).mean().to_numpy()
        claimed.append(table["se"] ** 2)
        squares.append((table["estimate"] - true) ** 2)
    return (
        pd.DataFrame({"claimed": np.mean(claimed, axis=0), "true": np.mean(squares, axis=0)})
        .groupby(np.where(table["n"] > 0, "sampled", "unsampled"))
        .mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("reml", {"village_sd": 0.2, "linked": True}),
        ("pseudo_eblup", {"effects": IID()}),
        ("ell", {"area_sd": 0, "village_sd": 0.2}),
    ],
)
def test_bootstrap_mse_is_honest(method, options):
    found = study(method, 60, **options)
    assert_allclose(found["claimed"], found["true"], rtol=0.15)


@pytest.mark.slow
def test_ell_is_far_worse_than_eb_with_real_area_effects_and_does_not_know_it():
    ell, eb = (study(m, 8, village_sd=0.15).loc["sampled"] for m in ("ell", "reml"))
    assert ell["true"] > 3 * eb["true"]
    assert ell["claimed"] < ell["true"] / 2


def test_scale_factors_and_categories_agree_between_means_and_census():
    census, survey = simulate()
    census, survey = (t.assign(k=t["w"] / 2, kind=t["village"] % 3) for t in (census, survey))
    survey = survey.drop(columns="w")
    fit = NestedError("t ~ x + C(kind)", survey, area="area", scale_factors="k").fit("ml", seed=1)
    means = means_of(census).assign(k=(census["k"] ** 2).groupby(census["area"]).mean() ** 0.5)
    for level in (1, 2):
        means[f"C(kind)[T.{level}]"] = (census["kind"] == level).groupby(census["area"]).mean()
    analytic = fit.estimates(means=means, size="size").to_frame()
    simulated = fit.estimates(census.drop(survey.index), add_sample=True).to_frame()
    assert_allclose(simulated["estimate"], analytic["estimate"], rtol=1e-6)
    assert abs(np.mean((simulated["se"] / analytic["se"]) ** 2) - 1) < 0.08


@pytest.mark.parametrize(("method", "variance"), [("iwee", "common"), ("ell", "~ x")])
def test_a_saved_fit_gives_the_same_estimates(method, variance, tmp_path):
    census, survey = simulate()
    options = {"transform": "log", "shift": "estimate", "residual_variance": variance}
    fit = NestedError("y ~ x", survey, area="area", weights="w", **options).fit(method)
    fit.save(tmp_path / "fit.nc")
    before, after = (
        f.estimates(census, replicates=3).to_frame() for f in (fit, load(tmp_path / "fit.nc"))
    )
    pd.testing.assert_frame_equal(before, after)
