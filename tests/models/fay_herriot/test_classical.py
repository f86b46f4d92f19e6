import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import bayes_sae as sae
from bayes_sae.errors import ConvergenceWarning, DataError, LimitError, SpecificationError
from tests import shared


def simulate(size=40, seed=0, sigma=1.0):
    random = np.random.default_rng(seed)
    x, v = random.normal(size=size), random.uniform(0.3, 1.5, size)
    truth = 10 + 2 * x + random.normal(0, sigma, size)
    y = random.normal(truth, np.sqrt(v))
    return pd.DataFrame({"id": np.arange(size), "y": y, "x": x, "v": v, "truth": truth})


def model(data, formula="y ~ x", **options):
    return sae.FayHerriot(formula, data, area="id", **({"variance": "v"} | options))


def table(data, method="reml", **options):
    return model(data, **options).fit(method).estimates().to_frame()


def ring(size):
    edges = pd.DataFrame({"from": np.arange(size), "to": (np.arange(size) + 1) % size})
    return sae.neighbours.from_edges(edges)


def labelled(matrix, ids):
    return pd.DataFrame(matrix, index=list(ids), columns=list(ids))


@pytest.mark.parametrize(("method", "key"), [("reml", "REML"), ("ml", "ML"), ("moments", "FH")])
def test_milk_matches_r(method, key):
    reference = shared.reference("fay_herriot_milk")[key]
    milk = shared.table("milk.csv")
    fit = sae.FayHerriot("yi ~ C(MajorArea)", milk, area="SmallArea", se="SD", n="ni").fit(method)
    found, parameters = fit.estimates().to_frame(), fit.parameters()
    assert found.estimate.to_numpy() == pytest.approx(reference["eblup"], rel=1e-5)
    assert found.se.to_numpy() ** 2 == pytest.approx(reference["mse"], rel=1e-5)
    expected = [*reference["beta"], reference["sigma2_u"] ** 0.5]
    assert parameters.estimate.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert parameters.se.to_numpy()[:4] == pytest.approx(reference["beta_se"], rel=1e-5)


def test_grapes_matches_r():
    reference = shared.reference("spatial_fay_herriot_grapes")
    effect = sae.SAR(sae.neighbours.from_edges(shared.table("grapes_edges.csv")))
    formula = "grapehect ~ area + workdays - 1"
    fit = model(shared.table("grapes.csv"), formula, variance="var", effects=effect).fit("reml")
    found = fit.estimates().to_frame()
    expected = [*reference["beta"], reference["sigma2_u"] ** 0.5, reference["rho"]]
    assert fit.parameters().estimate.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert found.estimate.to_numpy() == pytest.approx(reference["eblup"], rel=1e-5)
    assert found.se.to_numpy() ** 2 == pytest.approx(reference["mse"], rel=1e-2)


def test_equal_variances_match_closed_forms():
    data, size = simulate().assign(v=0.5), 40
    data.loc[size] = {"id": size, "x": 0.0}
    squares = data.y.var() * (size - 1)
    for method, freedom in {"reml": size - 1, "moments": size - 1, "ml": size}.items():
        fit = model(data, "y ~ 1").fit(method)
        found, total = fit.estimates().to_frame(), squares / freedom
        shrink, bias = 0.5 / total, -total / size * (method == "ml")
        mse = 0.5 * (1 - shrink) + shrink**2 * (5 * total / size - bias)
        assert found.gamma.to_numpy() == pytest.approx([1 - shrink] * size + [0])
        assert found.se[0] ** 2 == pytest.approx(mse)
        assert (found.estimate[size], found.n[size]) == pytest.approx((data.y.mean(), 0))
        assert found.se[size] ** 2 == pytest.approx(total - 0.5 + total / size - bias)
        likelihood = stats.norm.logpdf(data.y[:size], data.y.mean(), total**0.5).sum()
        assert fit.criteria().aic == pytest.approx(4 - 2 * likelihood)
        for level in ("observation", "area"):
            expected = (data.y[:size] - data.y.mean()).to_numpy() / total**0.5
            assert fit.residuals(level).standardised.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["reml", "ml", "adjusted_reml"])
def test_dense_and_linear_paths_agree(method):
    data = simulate()
    data.loc[[3, 17], "y"] = np.nan
    quick = table(data, method)
    dense = table(data, method, variance=None, covariance=labelled(np.diag(data.v), data.id))
    for column in ("estimate", "gamma"):
        assert dense[column].to_numpy() == pytest.approx(quick[column], rel=1e-6)
    # After REML the paths use different, asymptotically equal, informations.
    assert dense.se.to_numpy() == pytest.approx(quick.se, rel=1e-6 if method == "ml" else 5e-3)


def test_panel_with_correlated_errors_maximises_the_normal_likelihood():
    random, lag = np.random.default_rng(1), np.abs(np.subtract.outer(range(5), range(5)))
    keys = pd.MultiIndex.from_product([range(20), range(2001, 2006)], names=["id", "year"])
    sampling = np.kron(np.eye(20), 0.3 * 0.4**lag)

    def total(between, within, rho):
        return np.kron(np.eye(20), between**2 + within**2 * rho**lag) + sampling

    y = 5 + np.linalg.cholesky(total(1.5, 1, 0.3)) @ random.normal(size=100)
    covariance = pd.DataFrame(sampling, index=keys, columns=keys).iloc[::-1]
    effects = [sae.IID(), sae.AR1(on="year", by="id")]
    data = keys.to_frame(index=False).assign(y=y).sample(frac=1, random_state=1)
    options = {"variance": None, "covariance": covariance, "by": "year", "effects": effects}
    fit = model(data, "y ~ 1", **options).fit("ml")
    best = optimize.minimize(
        lambda p: -stats.multivariate_normal.logpdf(y, np.full(100, p[0]), total(*p[1:])),
        [5, 1.5, 1, 0.3],
        bounds=[(0, 9), (0, 9), (0, 9), (-0.9, 0.9)],
        tol=1e-12,
    )
    assert fit.parameters().estimate.to_numpy() == pytest.approx(best.x, abs=1e-3)
    expected = y - sampling @ np.linalg.solve(total(*best.x[1:]), y - best.x[0])
    assert fit.estimates().to_frame().estimate.to_numpy() == pytest.approx(expected, abs=1e-3)


def test_space_and_time_maximise_the_restricted_likelihood():
    random, lag = np.random.default_rng(0), np.abs(np.subtract.outer(range(6), range(6)))
    step = np.roll(np.eye(30), 1, axis=1)
    weights, v = (step + step.T) / 2, random.uniform(0.1, 0.4, 180)

    def total(sigma, rho, innovation, phi):
        spread = np.linalg.inv(np.eye(30) - rho * weights)
        space = np.kron(sigma**2 * spread @ spread.T, np.ones((6, 6)))
        return space + np.kron(np.eye(30), innovation**2 * phi**lag / (1 - phi**2)) + np.diag(v)

    def profile(parameters):
        precision = np.linalg.inv(total(*parameters))
        residual = y - (precision @ y).sum() / precision.sum()
        pull = precision @ residual
        return residual @ pull - np.linalg.slogdet(precision)[1] + np.log(precision.sum()), pull

    truth = [1.5, 0.5, 1, 0.4]
    y = 5 + np.linalg.cholesky(total(*truth)) @ random.normal(size=180)
    keys = pd.MultiIndex.from_product([range(30), range(2001, 2007)], names=["id", "year"])
    data = keys.to_frame(index=False).assign(y=y, v=v).sample(frac=1, random_state=0)
    effects = [sae.SAR(ring(30)), sae.AR1(on="year", by="id")]
    fit = model(data, "y ~ 1", by="year", effects=effects).fit("reml")
    bounds = [(0, 9), (-0.95, 0.95)] * 2
    best = optimize.minimize(lambda p: profile(p)[0], truth, bounds=bounds, tol=1e-12).x
    sigma, rho, stationary, phi = fit.parameters().estimate.to_numpy()[1:]
    assert [sigma, rho, stationary * (1 - phi**2) ** 0.5, phi] == pytest.approx(best, abs=1e-3)
    expected = y - v * profile(best)[1]
    assert fit.estimates().to_frame().estimate.to_numpy() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("spatial", [False, True])
def test_units_row_order_and_id_type_change_nothing(spatial):
    data = simulate()
    effects = sae.SAR(ring(40)) if spatial else sae.IID()
    other = data.assign(y=data.y * 1e3, v=data.v * 1e6, x=data.x * 1e-6, id=data.id.astype(str))
    first = table(data, effects=effects)
    second = table(other.sample(frac=1, random_state=0), effects=effects)
    for column in ("estimate", "se"):
        assert second[column].to_numpy() == pytest.approx(first[column] * 1e3, rel=1e-5)


@pytest.mark.parametrize("spatial", [False, True])
def test_zero_variance_warns_and_the_adjusted_fit_is_positive(spatial):
    data = simulate()
    data["y"] = 10 + 2 * data.x + (data.y - data.truth) / 3
    flat = model(data, effects=sae.ICAR(ring(40)) if spatial else sae.IID())
    with pytest.warns(ConvergenceWarning, match="adjusted_reml"):
        fit = flat.fit("reml")
    assert fit.parameters().estimate.iloc[-1] == 0
    assert (fit.estimates().to_frame().se > 0).all()
    assert flat.fit("adjusted_reml").estimates().to_frame().gamma.min() > 0.01


def test_a_vanished_spatial_effect_has_converged():
    data = simulate()
    data["y"] = 10 + 2 * data.x + (data.y - data.truth) / 10
    with pytest.warns(ConvergenceWarning, match="'sar_sigma' is estimated at zero"):
        fit = model(data, effects=sae.SAR(ring(40))).fit("reml")
    assert fit.diagnostics.converged
    assert np.isnan(fit.parameters().se["sar_rho"])


def test_an_effect_that_repeats_another_is_reported():
    with pytest.warns(ConvergenceWarning, match="cannot determine 'iid_sigma', 'twin_sigma'"):
        model(simulate(), effects=[sae.IID(), sae.IID(name="twin")]).fit("reml")


def test_bootstrap_is_seeded_and_near_the_analytic_mse():
    data = simulate(100)
    data.loc[0, "y"] = np.nan
    fits = [
        model(data).fit("reml", mse="bootstrap", replicates=200, seed=1, scheduler=scheduler)
        for scheduler in ("serial", "threads")
    ]
    first, second = (fit.estimates().to_frame() for fit in fits)
    pd.testing.assert_frame_equal(first, second)
    ratio = first.se / table(data).se
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.between(0.8, 1.2).all()


def test_spatial_bootstrap_is_near_the_analytic_mse():
    spatial = model(simulate(50, sigma=2), effects=sae.SAR(ring(50)))
    fit = spatial.fit("reml", mse="bootstrap", replicates=30, seed=1, scheduler="serial")
    ratio = fit.estimates().to_frame().se / spatial.fit("reml").estimates().to_frame().se
    assert np.mean(ratio**2) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("transform", "inverse", "slope"),
    [
        ("log", np.exp, lambda p: p),
        ("logit", special.expit, lambda p: p * (1 - p)),
        ("arcsine", lambda t: np.sin(t) ** 2, lambda p: 2 * np.sqrt(p * (1 - p))),
    ],
)
def test_back_transform_is_the_expectation(transform, inverse, slope):
    data = simulate()
    data = data.assign(y=data.y / 16, v=data.v / 256)
    plain = table(data)
    natural = data.assign(y=inverse(data.y), v=data.v * slope(inverse(data.y)) ** 2)
    found = table(natural, transform=transform)
    for i in range(3):
        mean, sd = plain.estimate[i], np.sqrt(plain.gamma[i] * data.v[i])
        exact = integrate.quad(lambda z: inverse(mean + sd * z) * stats.norm.pdf(z), -8, 8)  # noqa: B023
        assert found.estimate[i] == pytest.approx(exact[0], rel=1e-7)
    assert found.se.to_numpy() == pytest.approx(plain.se * slope(found.estimate), rel=0.02)


def test_log_model_is_unbiased_and_its_mse_is_honest():
    data = simulate(4000, sigma=0.7)
    level, truth = np.exp((data.y - 2 * data.x) / 2), np.exp((data.truth - 2 * data.x) / 2)
    found = table(data.assign(y=level, v=data.v / 4 * level**2), transform="log")
    assert found.estimate.mean() / truth.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(found.se**2) / np.mean((found.estimate - truth) ** 2) == pytest.approx(1, 0.15)


def test_arcsine_takes_zero_proportions_with_effective_sizes():
    data = pd.DataFrame({"id": range(6), "y": [0, 0.1, 0.5, 0.3, 1, 0.2], "size": 20})
    found = table(data, formula="y ~ 1", variance=None, n_effective="size", transform="arcsine")
    assert found.gamma[0] == pytest.approx(1 - 1 / 80 / np.arcsin(np.sqrt(data.y)).var())
    assert ((found.lower >= 0) & (found.estimate > 0) & (found.upper <= 1)).all()


def test_direct_estimates_and_covariates_are_joined_by_id():
    data = simulate()
    seen = data[3:]
    moments = {"gap": (seen.y, seen.v**0.5), "mean": (seen.x, seen.v)}
    direct = sae.Estimates.from_moments(seen[["id"]], moments, n=9, method="direct")
    covariates = data[["id", "x"]].astype({"id": str})[::-1]
    joined = sae.FayHerriot("gap ~ x", direct, area="id", covariates=covariates)
    found = joined.fit("reml").estimates().to_frame()
    expected = table(data.assign(y=data.y.where(data.id >= 3)))
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate)
    assert (found.n.tolist(), set(found.indicator)) == ([0] * 3 + [9] * 37, {"gap"})
    again = sae.FayHerriot(**joined.arguments()).fit("reml").estimates().to_frame()
    pd.testing.assert_frame_equal(found, again)
    with pytest.raises(DataError, match="not in the covariates: '39'"):
        sae.FayHerriot("gap ~ x", direct, area="id", covariates=covariates[1:])


def test_survey_estimates_go_in_once_their_zero_variances_are_repaired():
    random = np.random.default_rng(2)
    ids = np.repeat(np.arange(30), random.integers(15, 60, 30))
    income = np.where(ids == 4, 9, random.normal(random.normal(0.5, 0.5, 30)[ids] + 1))
    survey = sae.Survey(pd.DataFrame({"id": ids, "income": income, "w": 20.0}), weights="w")
    direct = survey.direct("income", by="id", indicators=["headcount"], poverty_line=1.5)
    for transform in (None, "arcsine"):
        with pytest.raises(DataError, match=r"area 4\..*smooth_variances"):
            sae.FayHerriot("headcount ~ 1", direct, area="id", transform=transform)
    repaired = direct.smooth_variances()
    frame = repaired.to_frame()
    fit = sae.FayHerriot("headcount ~ 1", repaired, area="id", transform="arcsine").fit("reml")
    found, variance = fit.estimates().to_frame(), fit.parameters().estimate["iid_sigma"] ** 2
    gamma = variance / (variance + 0.25 / frame.n_effective)
    assert found.gamma.to_numpy() == pytest.approx(gamma)
    assert found.n.tolist() == np.bincount(ids).tolist()
    assert 0 < found.estimate[4] < found.estimate.mean()


def test_area_covariates_serve_every_group():
    data = simulate(20)
    both = pd.concat([data.assign(sex="f"), data.assign(sex="m", y=data.y + 1)[1:]])
    found = table(
        both[both.id != 5].drop(columns="x"),
        formula="y ~ x + sex",
        by="sex",
        covariates=data[["id", "x"]],
    )
    assert found[found.n == 0][["id", "sex"]].to_numpy().tolist() == [[0, "m"], [5, "f"], [5, "m"]]


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"v": 0}, {}, DataError, "zero or unknown in 1 row .* area 7.*variance function"),
        ({"v": np.nan}, {}, DataError, "zero or unknown"),
        ({"v": -1}, {}, DataError, "'v' is negative.* area 7"),
        ({"id": 8}, {}, DataError, "repeated.* area 8.*by="),
        ({"x": np.nan}, {}, DataError, "'x'.*7"),
        ({"y": 0}, {"transform": "log"}, DataError, "above 0.* area 7"),
        ({}, {"se": "v"}, SpecificationError, "exactly one"),
        ({}, {"formula": "log(y) ~ x"}, SpecificationError, "transform="),
        ({}, {"variance": None, "covariance": np.eye(40)}, SpecificationError, "matched by id"),
        (
            {},
            {"variance": None, "covariance": labelled(np.ones((40, 40)), range(40))},
            DataError,
            "positive definite",
        ),
        ({}, {"effects": sae.IID(df=4)}, SpecificationError, "normal effects"),
    ],
)
def test_bad_input_is_named(change, options, error, message):
    data = simulate()
    for column, value in change.items():
        data.loc[7, column] = value
    with pytest.raises(error, match=message):
        table(data, **options)


def test_many_areas_need_no_dense_matrix():
    data = simulate(3000).assign(region=lambda d: d.id // 100)
    large = model(data)
    tracemalloc.start()
    fit = large.fit("reml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2
    assert fit.parameters().estimate.to_numpy() == pytest.approx([10, 2, 1], abs=0.08)
    with pytest.raises(LimitError, match="2,500"):
        model(data, effects=[sae.IID(), sae.IID(on="region")]).fit("reml")


def test_classical_fits_never_import_pymc():
    code = (
        "import sys, pandas as pd, bayes_sae as sae\n"
        "areas = pd.DataFrame({'id': range(4), 'y': [1, 5, 3, 7], 'v': 2})\n"
        "sae.FayHerriot('y ~ 1', areas, area='id', variance='v').fit('reml').estimates()\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
