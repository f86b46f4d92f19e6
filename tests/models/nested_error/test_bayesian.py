"""NestedError by NUTS, against references and synthetic populations with known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sae as sae
from bayes_sae.errors import DataWarning
from tests import shared
from tests.maps import lattice_edges
from tests.posteriors import assert_close, assert_recovers

LINE, TRUTH = 20.0, {"Intercept": 3, "x": 0.3}
GRAPH = sae.neighbours.from_edges(lattice_edges(8))


def population(noise=None, areas=64, size=400, effect=None, seed=0):
    """A synthetic census of t = 3 + 0.3·x + effect + noise, and a survey of 3 areas in 4."""
    rng, row = np.random.default_rng(seed), np.arange(areas * size)
    census = pd.DataFrame({"area": row // size, "village": row // 50, "sex": row // 16 % 2})
    census = census.assign(x=rng.normal(size=len(row)), k=rng.uniform(0.5, 2, len(row)))
    census = census.assign(east=census["area"] % 8 * 100.0, north=census["area"] // 8 * 100.0)
    effect = 0.2 * rng.normal(size=areas) if effect is None else effect
    errors = 0.4 * rng.normal(size=len(row)) if noise is None else noise(rng, census)
    census["t"] = 3 + 0.3 * census["x"] + effect[census["area"]] + errors
    census["y"] = np.exp(census["t"])
    return census, census[(row % 16 == 0) & (census["area"] % 4 > 0)]


def fitted(survey, formula="y ~ x", **options):
    options = {"transform": "log" if formula.startswith("y") else None} | options
    return sae.NestedError(formula, survey, area="area", **options).fit(seed=1)


def assert_calibrated(fit, census, response="y", line=LINE):
    """Errors in the headcounts are as large as their standard errors say."""
    table = fit.estimates(census, indicators="headcount", poverty_line=line).to_frame()
    truth = (census[response] < line).groupby(census["area"]).mean().to_numpy()
    assert 0.7 < np.sqrt(np.mean(((table["estimate"] - truth) / table["se"]) ** 2)) < 1.35
    return table


@pytest.fixture(scope="module")
def plain():
    census, survey = population()
    return census, survey, fitted(survey)


def test_corn_matches_numerical_integration():
    reference = shared.reference("nested_error_corn")["HB"]
    means = shared.table("cornsoybeanmeans.csv").rename(
        columns=lambda c: c.removeprefix("Mean").removesuffix("PerSeg").removesuffix("Index")
    )
    priors = {
        "beta": sae.Prior("Flat"),
        "iid_sigma": sae.Prior("HalfFlat", on="variance"),
        "residual_sigma": sae.Prior("InverseGamma", alpha=1, beta=1e-9, on="variance"),
    }
    formula, survey = "CornHec ~ CornPix + SoyBeansPix", shared.table("cornsoybean.csv")
    fit = sae.NestedError(formula, survey, area="County", priors=priors).fit(seed=1, draws=4000)
    table = fit.estimates(means=means, size="PopnSegments").to_frame()
    assert_close(table, reference["mean"], reference["sd"], ess=6000)


@pytest.mark.slow
def test_poverty_is_near_the_published_empirical_best():
    reference = shared.reference("poverty_income")
    formula = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
    survey = shared.table("income_survey.csv.gz")
    fit = sae.NestedError(formula, survey, area="prov", transform="log", shift=3500).fit(seed=1)
    options = {"poverty_line": reference["poverty_line"], "add_sample": True, "draws": 4000}
    census = shared.table("income_out_of_sample.csv.gz")
    with pytest.warns(DataWarning, match="census"):
        found = fit.estimates(census, indicators=["headcount", "gap"], **options).to_frame()
    table = found.pivot(index="prov", columns="indicator", values="estimate")
    for name in ("headcount", "gap"):
        assert_allclose(table.loc[reference["EB"]["prov"], name], reference["EB"][name], atol=0.005)


def test_the_census_pass_matches_plain_simulation_from_the_same_draws(plain):
    census, _, fit = plain
    census, posterior, rng = census[census["area"] < 4], fit.posterior, np.random.default_rng(0)
    levels = fit.model.terms[0].levels["area"].tolist()
    effects = np.column_stack(
        [
            rng.normal(0, posterior.values["iid_sigma"][:, 0]),
            posterior.effects["iid"][:, [levels.index(area) for area in (1, 2, 3)]],
        ]
    )
    eta = posterior.coefficients @ np.c_[np.ones(1600), census["x"]].T + effects[:, census["area"]]
    y = np.exp(rng.normal(eta, posterior.values["residual_sigma"])).reshape(4000, 4, 400)
    exact = {
        "headcount": (y < LINE).mean(axis=2),
        "severity": (np.maximum(1 - y / LINE, 0) ** 2).mean(axis=2),
        "mean": y.mean(axis=2),
        "median": np.median(y, axis=2),
    }
    with pytest.warns(DataWarning, match="census"):
        found = fit.estimates(census, indicators=list(exact), poverty_line=LINE, draws=4000)
    for name, table in found.to_frame().groupby("indicator"):
        assert_close(table, exact[name].mean(axis=0), exact[name].std(axis=0), ess=2000)


def test_unsampled_areas_are_wider_and_marked(plain):
    census, _, fit = plain
    assert_recovers(fit, TRUTH | {"iid_sigma": 0.2, "residual_sigma": 0.4})
    table = assert_calibrated(fit, census)
    assert ((table["n"] == 0) == (table["area"] % 4 == 0)).all()
    assert table["se"][table["n"] == 0].min() > table["se"][table["n"] > 0].max()


def test_levels_are_coherent_and_a_file_in_any_order_gives_the_same(plain, tmp_path):
    census, _, fit = plain
    census.sample(frac=1, random_state=0).to_parquet(tmp_path / "census.parquet")
    fit.save(tmp_path / "fit.nc")
    options = {"indicators": "headcount", "poverty_line": LINE}
    options["by"] = {"fine": ["area", "sex"], "all": []}
    found = fit.estimates(census, **options)
    sizes = census.groupby(["area", "sex"]).size().to_numpy()
    assert_allclose(np.average(found["fine"].draws[0], 1, sizes), found["all"].draws[0, :, 0], 1e-5)
    again = sae.load(tmp_path / "fit.nc").estimates(tmp_path / "census.parquet", **options)
    assert_allclose(again["fine"].draws, found["fine"].draws, atol=1e-5)


def test_population_means_give_what_a_census_gives():
    census, survey = population(areas=24)
    fit, rest = fitted(survey, "t ~ x"), census.drop(survey.index)
    means = census.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))
    whole = fit.estimates(rest, add_sample=True, draws=4000).to_frame()
    assert_close(fit.estimates(means=means, size="size").to_frame(), whole["estimate"], whole["se"])


def by_area(rng, census):
    return 0.4 * rng.lognormal(0, 0.4, 64)[census["area"]] * rng.normal(size=len(census))


def with_villages(rng, census):
    return rng.normal(0.25 * rng.normal(size=512)[census["village"]], 0.4)


EXTENSIONS = {
    "hierarchical": (
        by_area,
        {"residual_variance": "hierarchical"},
        {"residual_sigma": 0.4, "residual_spread": 0.4},
    ),
    "independent": (by_area, {"residual_variance": "independent"}, {}),
    "formula": (
        lambda rng, census: rng.normal(0, 0.4 * np.exp(0.6 * census["x"] / 2)),
        {"residual_variance": "~ x"},
        {"variance_x": 0.6, "residual_sigma": 0.4},
    ),
    "factors": (
        lambda rng, census: rng.normal(0, 0.3 * census["k"]),
        {"scale_factors": "k"},
        {"residual_sigma": 0.3},
    ),
    "student": (
        lambda rng, census: 0.3 * rng.standard_t(4, len(census)),
        {"errors": "student_t"},
        {"residual_sigma": 0.3, "residual_df": 4},
    ),
    "two-fold": (
        with_villages,
        {"effects": [sae.IID(), sae.IID(on="village")]},
        {"iid_village_sigma": 0.25, "residual_sigma": 0.4},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXTENSIONS)
def test_each_extension_recovers_the_truth(name):
    noise, options, truth = EXTENSIONS[name]
    census, survey = population(noise)
    fit = fitted(survey, **options)
    assert_recovers(fit, TRUTH | truth | {"iid_sigma": 0.2})
    assert_calibrated(fit, census)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bym2", "gp"])
def test_spatial_effects_sharpen_unsampled_areas(kind):
    north, east = np.divmod(np.arange(64), 8)
    census, survey = population(effect=0.4 * np.sin(east / 2.5) * np.cos(north / 2.5))
    places = census.drop_duplicates("area")
    effect = sae.BYM2(GRAPH) if kind == "bym2" else sae.GP(places, coordinates=["east", "north"])
    truth, errors = census.groupby("area")["y"].mean().to_numpy(), []
    for fit in (fitted(survey, effects=effect), fitted(survey)):
        assert fit.diagnostics.converged
        table = fit.estimates(census).to_frame()
        errors.append(np.mean((table["estimate"] - truth)[table["n"] == 0] ** 2))
    assert errors[0] < errors[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "inverse", "truth"),
    [
        ({"transform": "log", "shift": "estimate"}, lambda t: np.exp(t) - 8, {"shift": 8}),
        ({"transform": "box_cox"}, lambda t: (1 + 0.5 * t) ** 2, {"power": 0.5}),
    ],
)
def test_a_transform_is_estimated(options, inverse, truth):
    census, survey = (table.assign(y=inverse(table["t"])) for table in population())
    fit = fitted(survey, **options)
    assert_recovers(fit, truth)
    assert_calibrated(fit, census, line=float(inverse(3.0)))


def test_weights_undo_informative_sampling():
    census, _ = population(areas=40, size=1000, effect=np.zeros(40))
    chance = 0.12 * stats.norm.cdf(0.7 * (census["t"] - 3 - 0.3 * census["x"]) / 0.4) + 0.02
    survey = census.assign(w=1 / chance)[np.random.default_rng(0).random(len(census)) < chance]
    with pytest.warns(DataWarning, match="ignores 'w'.*informative"):
        fits = [fitted(survey, "t ~ x")]
    fits.append(fitted(survey, "t ~ x", weights="w"))
    plain, weighted = (fit.parameters().loc["Intercept"] for fit in fits)
    assert plain["estimate"] - 3 > 8 * plain["se"]
    assert abs(weighted["estimate"] - 3) < 3.5 * weighted["se"]


def test_units_change_nothing(plain):
    census, survey, fit = plain
    other = fitted(survey.assign(y=1000 * survey["y"], x=survey["x"] / 50 + 7)[::-1])
    first = fit.estimates(census, draws=4000).to_frame()
    second = other.estimates(census.assign(x=census["x"] / 50 + 7), draws=4000).to_frame()
    assert_close(second[["estimate", "se"]] / 1000, first["estimate"], first["se"])


def test_a_gradient_does_not_pass_over_the_households():
    from bayes_sae.bayes.target import targets
    from bayes_sae.numerics.expression import in_order

    def longest(size):
        survey = population(areas=12, size=size)[1]
        model = sae.NestedError("t ~ x", survey, area="area", residual_variance="hierarchical")
        return max(node.size for node in in_order([next(targets(model.latent)).log_density]))

    assert longest(8000) == longest(800)
