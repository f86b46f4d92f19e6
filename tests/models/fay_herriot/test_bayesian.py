"""Fay–Herriot by NUTS, against references, quadrature and synthetic data with known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sae as sae
from tests import shared
from tests.maps import lattice_edges
from tests.posteriors import assert_close, assert_recovers, moments

FLAT = sae.Prior("Flat")
TRUTH = {"Intercept": 10, "x": 2}


def areas(size, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(size), "x": rng.normal(size=size)})
    return rng, data.assign(n=rng.integers(3, 30, size), v=rng.uniform(0.2, 0.8, size))


def observe(rng, data, effect):
    truth = 10 + 2 * data["x"] + effect
    return data.assign(truth=truth, y=rng.normal(truth, np.sqrt(data["v"])))


def model(data, formula="y ~ x", **options):
    return sae.FayHerriot(formula, data, area="id", **({"variance": "v"} | options))


def coverage(fit, truth, indicator=None):
    table = fit.estimates().to_frame()
    table = table if indicator is None else table[table["indicator"] == indicator]
    truth = np.asarray(truth)
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def test_milk_matches_numerical_integration():
    reference = shared.reference("fay_herriot_milk")["HB"]
    priors = {"beta": FLAT, "iid_sigma": sae.Prior("HalfFlat", on="variance")}
    milk = shared.table("milk.csv")
    fit = sae.FayHerriot("yi ~ C(MajorArea)", milk, area="SmallArea", se="SD", priors=priors).fit(
        seed=1
    )
    assert_close(fit.estimates().to_frame(), reference["mean"], reference["sd"], ess=2500)


def test_unsampled_areas_are_predicted_wider_and_marked():
    rng, data = areas(60)
    data = observe(rng, data, rng.normal(size=60))
    data.loc[:9, "y"] = np.nan
    table = model(data, n="n").fit(seed=1).estimates().to_frame()
    assert (table["n"][:10] == 0).all()
    assert table["se"][:10].min() > table["se"][10:].max()


GRAPH = sae.neighbours.from_edges(lattice_edges(14))
EFFECTS = {
    "icar": (sae.ICAR(GRAPH), {"icar_sigma": 1.2}),
    "bym": (sae.BYM(GRAPH), {"bym_sigma_spatial": 1.5, "bym_sigma_iid": 0.7}),
    "bym2": (sae.BYM2(GRAPH), {"bym2_sigma": 1.2, "bym2_rho": 0.7}),
    "car": (sae.CAR(GRAPH), {"car_sigma": 1.5, "car_rho": 0.9}),
    "leroux": (sae.Leroux(GRAPH), {"leroux_sigma": 1.5, "leroux_rho": 0.7}),
    "sar": (sae.SAR(GRAPH), {"sar_sigma": 1.0, "sar_rho": 0.6}),
    "region": ([sae.IID(), sae.IID(on="region")], {"iid_sigma": 0.7, "iid_region_sigma": 1.0}),
}


def drawn_effect(rng, specified, values):
    arrays = {name: np.array([value]) for name, value in values.items()}
    total = 0
    for term in specified.terms:
        draw = rng.multivariate_normal(np.zeros(term.size), term.covariance(arrays))
        total += draw[term.loading(specified.data).groups]
    return total


def dense_moments(fit, data):
    """The true values' means and SDs, by dense algebra at 400 draws of the hyperparameters."""
    x, means, variances = np.c_[np.ones(len(data)), data["x"]], [], []
    places = [np.ix_(*[term.loading(data).groups] * 2) for term in fit.model.terms]
    for draw in range(0, fit.posterior.n_draws, fit.posterior.n_draws // 400):
        values = {name: array[draw] for name, array in fit.posterior.values.items()}
        parts = (f.covariance(values)[at] for f, at in zip(fit.model.terms, places, strict=True))
        prior = 1e4 * x @ x.T + sum(parts)
        gain = np.linalg.solve(prior + np.diag(data["v"]), prior).T
        means.append(gain @ data["y"])
        variances.append(np.diag(gain) * data["v"])
    return np.mean(means, axis=0), np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", EFFECTS)
def test_each_effect_is_recovered(name):
    (effects, truth), (rng, data) = EFFECTS[name], areas(196)
    data = data.assign(region=data["id"] // 7, y=0.0)
    data = observe(rng, data, drawn_effect(rng, model(data, effects=effects), truth))
    fit = model(data, effects=effects).fit(seed=1)
    assert_recovers(fit, TRUTH | truth)
    assert_close(fit.estimates().to_frame(), *dense_moments(fit, data))


@pytest.mark.slow
def test_a_gaussian_process_is_recovered():
    rng, data = areas(60)
    data = data.assign(east=rng.uniform(0, 1000, 60), north=rng.uniform(0, 1000, 60), y=0.0)
    effect, truth = sae.GP(coordinates=["east", "north"]), {"gp_sigma": 2.0, "gp_phi": 0.005}
    data = observe(rng, data, drawn_effect(rng, model(data, effects=effect), truth))
    assert_recovers(model(data, effects=effect).fit(seed=1), TRUTH | truth)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ar1", "random_walk"])
def test_panels_are_recovered(kind):
    rng, data = areas(60 * 6)
    data = data.assign(id=data["id"] // 6, year=2015 + data["id"] % 6)
    shocks, series = rng.normal(size=(60, 6)), np.zeros((60, 6))
    if kind == "ar1":
        effect, truth = sae.AR1(on="year", by="id"), {"ar1_year_sigma": 1, "ar1_year_rho": 0.5}
        series[:, 0] = shocks[:, 0]
        for t in range(1, 6):
            series[:, t] = 0.5 * series[:, t - 1] + np.sqrt(0.75) * shocks[:, t]
    else:
        effect, truth = sae.RandomWalk(on="year", by="id"), {"random_walk_year_sigma": 0.6}
        series = np.cumsum(0.6 * shocks, axis=1)
    data = observe(rng, data, (series + 1.5 * rng.normal(size=(60, 1))).ravel())
    fit = model(data, by="year", effects=[sae.IID(), effect]).fit(seed=1)
    assert_recovers(fit, TRUTH | truth | {"iid_sigma": 1.5})
    assert 0.9 < coverage(fit, data["truth"]) < 0.99


def test_student_t_effects_leave_an_outlier_alone():
    rng, data = areas(120)
    effect = 0.5 * rng.standard_t(4, 120)
    effect[0] = 7
    data = observe(rng, data, effect)
    robust, plain = (model(data, effects=sae.IID(df=df)).fit(seed=1) for df in (4, None))
    assert_recovers(robust, TRUTH | {"iid_sigma": 0.5})
    gaps = [data["y"][0] - fit.estimates().to_frame()["estimate"][0] for fit in (robust, plain)]
    assert 0 < gaps[0] < gaps[1] / 3


def estimated(size, typical, freedom=12, seed=0):
    """True variances about ``typical(data)``, and estimates of them on n − 1 degrees of freedom."""
    rng, data = areas(size, seed)
    data["v"] = typical(data) * freedom / rng.chisquare(freedom, size)
    data = observe(rng, data, 0.8 * rng.normal(size=size))
    return data.assign(v=data["v"] * rng.chisquare(data["n"] - 1) / (data["n"] - 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "typical", "truth"),
    [
        ("independent", lambda data: 6 / data["n"], {}),
        ("hierarchical", lambda data: 6 / data["n"], {"unit_sigma": 6**0.5, "variance_df": 12}),
        (
            "~ log(n) + x",
            lambda data: 3 * data["n"] ** -0.7 * np.exp(0.5 * data["x"]),
            {"variance_log(n)": -0.7, "variance_x": 0.5, "variance_df": 12},
        ),
    ],
)
def test_modelled_variances_are_recovered(kind, typical, truth):
    data = estimated(300, typical)
    fit = model(data, n="n", sampling_variance=kind).fit(seed=1)
    assert_recovers(fit, TRUTH | truth | {"iid_sigma": 0.8})
    assert 0.91 < coverage(fit, data["truth"]) < 0.99


def test_you_chapman_matches_quadrature_of_the_student_t():
    data = estimated(12, lambda data: 6 / data["n"])
    fixed = {"Intercept": sae.Prior("Normal", mu=10, sigma=1e-3)}
    fixed["iid_sigma"] = sae.Prior("Uniform", lower=1.999, upper=2.001)
    fit = model(data, "y ~ 1", n="n", sampling_variance="independent", priors=fixed).fit(seed=1)
    grid = np.linspace(-5, 25, 6001)
    exact = [
        moments(
            stats.norm.logpdf(grid, 10, 2) + stats.t.logpdf(row.y, row.n - 1, grid, row.v**0.5),
            grid,
        )
        for row in data.itertuples()
    ]
    assert_close(fit.estimates().to_frame(), *np.transpose(exact))


def test_the_evidence_of_pooled_variances_is_an_f_density():
    data = estimated(12, lambda data: 6 / data["n"])
    data.loc[0, "v"] = np.nan
    law = model(data, n="n", sampling_variance="hierarchical").latent.likelihood.estimated
    known, gaps = data.dropna(), []
    for sigma, freedom in [(2.0, 5.0), (3.0, 40.0), (0.5, 1.5)]:
        values = {"unit_sigma": np.array([sigma]), "variance_df": np.array([freedom])}
        exact = stats.f.logpdf(known["v"], known["n"] - 1, freedom, scale=sigma**2 / known["n"])
        gaps.append(law.log_evidence(values)[0] - exact.sum())
    assert np.ptp(gaps) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("variances", ["known", "hierarchical"])
@pytest.mark.parametrize(("link", "inverse"), [("log", np.exp), ("logit", special.expit)])
def test_the_unmatched_model_is_recovered(link, inverse, variances):
    rng, data = areas(200)
    truth = inverse(-2 + 0.5 * data["x"] + 0.4 * rng.normal(size=200))
    data["v"] = 0.03 / data["n"]
    data["y"] = rng.normal(truth, np.sqrt(data["v"]))
    assert (data["y"] < 0).any()
    if variances != "known":
        data["v"] *= rng.chisquare(data["n"] - 1) / (data["n"] - 1)
    fit = model(data, n="n", link=link, sampling_variance=variances).fit(seed=1)
    assert_recovers(fit, {"Intercept": -2, "x": 0.5, "iid_sigma": 0.4})
    assert 0.9 < coverage(fit, truth) < 0.995


@pytest.mark.parametrize(
    ("transform", "inverse", "slope"),
    [
        ("log", np.exp, lambda y: 1 / y),
        ("logit", special.expit, lambda y: 1 / (y * (1 - y))),
        ("arcsine", lambda t: np.sin(t) ** 2, lambda y: 0.5 / np.sqrt(y * (1 - y))),
    ],
)
def test_transforms_are_recovered_and_undone_draw_by_draw(transform, inverse, slope):
    rng, data = areas(200)
    eta = 0.7 + 0.1 * data["x"] + 0.08 * rng.normal(size=200)
    data["y"] = inverse(rng.normal(eta, 0.06))
    data["v"] = (0.06 / slope(data["y"])) ** 2
    fit = model(data, transform=transform).fit(seed=1)
    assert_recovers(fit, {"Intercept": 0.7, "x": 0.1, "iid_sigma": 0.08})
    assert 0.9 < coverage(fit, inverse(eta)) < 0.995


def test_correlated_errors_match_dense_integration():
    rng, data = areas(20)
    matrix = 0.6 * 0.7 ** np.abs(np.subtract.outer(range(20), range(20)))
    data["y"] = rng.multivariate_normal(10 + 2 * data["x"] + rng.normal(size=20), matrix)
    order = rng.permutation(20)
    covariance = pd.DataFrame(matrix).iloc[order, order]
    priors = {"beta": sae.Prior("Normal", sigma=30), "iid_sigma": sae.Prior("HalfNormal", sigma=2)}
    fit = model(data, variance=None, covariance=covariance, priors=priors).fit(seed=1)
    x, y, logs, means, variances = np.c_[np.ones(20), data["x"]], data["y"], [], [], []
    for sigma in np.linspace(0.01, 4, 300):
        prior = 900 * x @ x.T + sigma**2 * np.eye(20)
        gain = prior @ np.linalg.inv(prior + matrix)
        logs.append(stats.multivariate_normal.logpdf(y, cov=prior + matrix) - sigma**2 / 8)
        means.append(gain @ y)
        variances.append(np.diag(gain @ matrix))
    mean, between = moments(logs, np.array(means))
    sd = np.sqrt(between**2 + moments(logs, np.array(variances))[0])
    assert_close(fit.estimates().to_frame(), mean, sd)
    draws = fit.estimates().draws[0].to_numpy()
    deviance = -2 * stats.multivariate_normal(y, matrix).logpdf(draws)
    plug_in = -2 * stats.multivariate_normal(y, matrix).logpdf(draws.mean(axis=0))
    assert fit.criteria()["dic"] == pytest.approx(2 * deviance.mean() - plug_in)
    errors = fit.posterior_predictive().to_numpy().reshape(draws.shape) - draws
    assert_allclose(np.cov(errors.T), matrix, atol=0.06)


@pytest.fixture(scope="module")
def two_responses():
    rng, data = areas(200)
    effects = rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 200)
    errors = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.5]], 200)
    units = np.array([1e6, 0.01])
    truth = (np.c_[10 + 2 * data["x"], 30 - data["x"]] + effects) * units
    data[["income", "share"]], data[["true_income", "true_share"]] = truth + errors * units, truth
    data.loc[:19, "share"] = np.nan
    data = data.assign(v1=0.5e12, v2=0.5e-4, c=0.2e4)
    options = {"variance": ["v1", "v2"], "covariance": ["c"]}
    return data, model(data, "income + share ~ x", **options).fit(seed=1)


def test_responses_in_different_units_are_recovered(two_responses):
    data, fit = two_responses
    truth = {"Intercept[income]": 1e7, "x[income]": 2e6, "Intercept[share]": 0.3, "x[share]": -0.01}
    truth |= {"iid_sigma[income]": 1e6, "iid_sigma[share]": 0.01}
    assert_recovers(fit, truth | {"iid_correlation[income,share]": -0.7})
    for name in ("income", "share"):
        assert 0.9 < coverage(fit, data[f"true_{name}"], name) < 0.995


def test_one_response_informs_the_other_where_that_is_missing(two_responses):
    data, fit = two_responses
    joint = fit.estimates().to_frame().query("indicator == 'share'")[:20]
    alone = model(data, "share ~ x", variance="v2").fit(seed=1).estimates().to_frame()[:20]
    assert not joint["observed"].any()
    assert joint["se"].mean() < 0.93 * alone["se"].mean()
    assert fit.residuals("area").groupby("response")["standardised"].std().between(0.9, 1.1).all()


def test_several_responses_survive_saving(two_responses, tmp_path):
    two_responses[1].save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(*(f.estimates().to_frame() for f in (loaded, two_responses[1])))
    assert np.isfinite(loaded.criteria()["elpd_loo"])


@pytest.fixture(scope="module")
def made():
    return sae.datasets.synthetic_census(records=40_000, areas=40, coefficients=8, survey_size=1500)


def test_a_survey_brings_the_correlation_of_its_indicators(made):
    survey = made.survey.assign(weight=1.0, poor=made.survey["income"] < made.poverty_line)
    direct = sae.Survey(survey, weights="weight").direct(
        "income", by="area", indicators=["mean", "headcount"], poverty_line=made.poverty_line
    )
    exact = survey.groupby("area")[["income", "poor"]].apply(lambda rows: rows.corr().iloc[0, 1])
    assert_allclose(direct.correlations[frozenset(["mean", "headcount"])], exact)
    specified = sae.FayHerriot(
        "mean + headcount ~ lights", direct.smooth_variances(), area="area", covariates=made.areas
    )
    assert "known sampling covariance" in repr(specified)
    found = specified.fit(seed=1).estimates()
    assert found.indicators == ["mean", "headcount"]
    assert len(found.to_frame()) == 80


def test_a_survey_brings_its_degrees_of_freedom_and_its_gaps(made):
    survey = sae.Survey(made.survey, weights="weight", psu="cluster")
    direct = survey.direct("income", by="area")
    options = {"area": "area", "covariates": made.areas, "sampling_variance": "~ log(n)"}
    specified = sae.FayHerriot("mean ~ lights", direct, **options)
    assert_allclose(specified.data["direct_df"].dropna(), direct.to_frame()["clusters"] - 1)
    table = specified.fit(seed=1).estimates().to_frame()
    assert (table["sampling_se"].notna() == (table["n"] > 0)).all()
    with pytest.raises(sae.SAEError, match="before smooth_variances"):
        sae.FayHerriot("mean ~ lights", direct.smooth_variances(), **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"link": "log"}, {"sampling_variance": "hierarchical", "n": "n"}],
)
def test_units_row_order_and_id_type_change_nothing(options):
    data = estimated(40, lambda data: 6 / data["n"])
    other = data.assign(y=1000 * data["y"], v=1e6 * data["v"], id=data["id"].astype(str))
    first, second = (
        model(table, **options).fit(seed=1).estimates().to_frame()
        for table in (data, other.sample(frac=1, random_state=1))
    )
    # Rounding can send the chains along other paths, so both carry Monte Carlo error.
    assert_close(second[["estimate", "se"]] / 1000, first["estimate"], first["se"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "log", "transform": "log"}, "not both"),
        ({"link": "probit"}, "Unknown link"),
        ({"sampling_variance": "hierarchial"}, "Did you mean 'hierarchical'"),
        ({"sampling_variance": "independent"}, "degrees of freedom.*Give n="),
        ({"sampling_variance": "hierarchical", "df": "n"}, "each sample size"),
        ({"formula": "y + truth ~ x", "variance": ["v", "v"]}, "correlated errors"),
        ({"formula": "y + truth ~ x", "covariance": 0}, "one for each of 'y', 'truth'"),
        ({"formula": "y + truth ~ x", "variance": ["v", "v"], "covariance": ["n"]}, "or larger"),
        ({"formula": "y + truth ~ x", "link": "log"}, "cannot go with several"),
        ({"priors": {"iid_sgma": FLAT}}, "Did you mean 'iid_sigma'"),
    ],
)
def test_bad_specifications_are_refused_by_name(options, message):
    rng, data = areas(10)
    with pytest.raises(sae.SAEError, match=message):
        model(observe(rng, data, 0), **options)


def test_a_classical_method_refuses_what_it_cannot_fit():
    rng, data = areas(10)
    with pytest.raises(sae.SAEError, match="cannot fit a model with link='log'"):
        model(observe(rng, data, 0), link="log").fit("reml")
