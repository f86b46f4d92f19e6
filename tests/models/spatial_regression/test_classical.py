import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import bayes_sae as sae
from bayes_sae.errors import ConvergenceWarning, DataError, DataWarning, LimitError, SAEError
from bayes_sae.frequentist.spatial_regression import dependence
from bayes_sae.frequentist.spatial_regression.filter import admissible_range, require_room
from tests import shared

WEIGHTINGS = ["row_standardised", "binary"]
SPATIAL = ["lag", "error"]


def simulate(kind="lag", size=60, rho=0.5, seed=1, symmetric=True):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(size=(size, 3)), columns=["east", "north", "x"])
    table["id"] = range(size)
    graph = sae.neighbours.nearest(
        table, area="id", k=4, symmetric=symmetric, coordinates=("east", "north"), lonlat=False
    )
    matrix = np.eye(size) - rho * graph.transform("r").sparse.toarray()
    trend, noise = 10 + 2 * table["x"].to_numpy(), generator.normal(size=size)
    table["y"] = np.linalg.solve(matrix, noise + (trend if kind == "lag" else matrix @ trend))
    return table, graph


def fitted(table, graph, formula="y ~ x", **options):
    return sae.SpatialRegression(formula, table, area="id", graph=graph, **options).fit("ml")


def moments(values, kind, table, weights):
    """The dense mean and covariance of the response."""
    inverse = np.linalg.inv(np.eye(len(table)) - values[2] * weights)
    trend = values[0] + values[1] * table["x"].to_numpy()
    return inverse @ trend if kind == "lag" else trend, values[3] ** 2 * inverse @ inverse.T


def jacobian(function, values, step=1e-5):
    steps = step * np.eye(len(values))
    return np.array([(function(values + h) - function(values - h)) / (2 * step) for h in steps])


def columbus(kind, weights):
    graph = sae.neighbours.from_edges(shared.table("columbus_edges.csv"))
    table = shared.table("columbus.csv").rename(columns={"POLYID": "id"})
    fit = fitted(table, graph, "CRIME ~ INC + HOVAL", kind=kind, weights=weights)
    return fit, shared.reference("spatial_regression_columbus")[weights]


@pytest.mark.parametrize("weights", WEIGHTINGS)
@pytest.mark.parametrize(("kind", "name"), [("lag", "rho"), ("error", "lambda")])
def test_columbus(kind, name, weights):
    fit, reference = columbus(kind, weights)
    expected, found = reference[kind], fit.parameters()
    estimates = [*expected["beta"], expected[name], expected["sigma2"] ** 0.5]
    assert_allclose(found["estimate"], estimates, rtol=1e-6)
    assert_allclose(found["se"][:-1], [*expected["beta_se"], expected[f"{name}_se"]], rtol=1e-6)
    assert_allclose(fit.criteria()["aic"], 10 - 2 * expected["log_likelihood"], rtol=1e-10)
    assert_allclose(fit.impacts()["direct"], expected.get("direct", estimates[1:3]), rtol=1e-6)
    indirect = expected.get("indirect", 0)
    if (kind, weights) == ("lag", "binary"):
        # The reference took the total as β/(1 − ρ), which holds only if W's rows sum to 1.
        beta, rho = np.array(expected["beta"][1:]), expected["rho"]
        assert_allclose(np.add(expected["direct"], indirect), beta / (1 - rho))
        inverse = np.linalg.inv(np.eye(49) - rho * fit.model.graph.sparse.toarray())
        indirect = beta * inverse.sum() / 49 - expected["direct"]
    assert_allclose(fit.impacts()["indirect"], indirect, rtol=1e-6)


@pytest.mark.parametrize("weights", WEIGHTINGS)
def test_columbus_dependence(weights):
    fit, reference = columbus("ols", weights)
    tests = fit.spatial_tests()
    assert_allclose(tests.moran[:4], list(reference["moran"].values()), rtol=1e-9)
    expected = [reference["lagrange"][k] for k in ["LMlag", "LMerr", "RLMlag", "RLMerr", "SARMA"]]
    assert_allclose(tests.lagrange["statistic"], expected, rtol=1e-9)
    assert "kind='lag'" in repr(tests)


@pytest.mark.parametrize(("kind", "method"), [("lag", "full"), ("error", "LU")])
def test_an_asymmetric_graph_against_spreg(kind, method):
    import spreg

    table, graph = simulate(kind, symmetric=False)
    estimator = {"lag": spreg.ml_lag.BaseML_Lag, "error": spreg.ml_error.BaseML_Error}[kind]
    design = np.c_[np.ones(60), table["x"]]
    expected = estimator(
        table[["y"]].to_numpy(), design, graph.transform("r").to_W(), method=method
    )
    found = fitted(table, graph, kind=kind).parameters()[:-1]
    assert_allclose(found["estimate"], expected.betas.ravel(), rtol=1e-5)
    assert_allclose(found["se"], np.sqrt(np.diag(expected.vm)), rtol=1e-5)


@pytest.mark.parametrize("kind", SPATIAL)
@pytest.mark.parametrize("gaps", [0, 15])
def test_against_the_dense_normal(kind, gaps):
    table, graph = simulate(kind)
    table.loc[: gaps - 1, "y"] = np.nan
    weights, y = graph.transform("r").sparse.toarray(), table["y"].to_numpy()
    fit, seen = fitted(table, graph, kind=kind), np.arange(gaps, 60)
    values, covariance = fit.parameters()["estimate"].to_numpy(), fit.solution.covariance

    def density(at):
        mean, spread = moments(at, kind, table, weights)
        return stats.multivariate_normal.logpdf(y[seen], mean[seen], spread[np.ix_(seen, seen)])

    def conditional(at):
        mean, spread = moments(at, kind, table, weights)
        rows = []
        for i in range(60):
            rest = seen[seen != i]
            pull = np.linalg.solve(spread[np.ix_(rest, rest)], spread[rest, i])
            rows.append([mean[i] + pull @ (y - mean)[rest], spread[i, i] - pull @ spread[rest, i]])
        return np.array(rows).T

    assert_allclose(fit.criteria()["log_likelihood"], density(values))
    assert_allclose(jacobian(density, values), 0, atol=1e-5)
    if gaps:
        information = -jacobian(lambda at: jacobian(density, at, 1e-4), values, 1e-4)
    else:
        precision = np.linalg.inv(moments(values, kind, table, weights)[1])
        shift = jacobian(lambda at: moments(at, kind, table, weights)[0], values)
        change = precision @ jacobian(lambda at: moments(at, kind, table, weights)[1], values)
        information = shift @ precision @ shift.T + np.einsum("aij,bji->ab", change, change) / 2
    assert_allclose(covariance, np.linalg.inv(information), rtol=1e-3, atol=1e-6)

    frame, (mean, variance) = fit.estimates().to_frame(), conditional(values)
    slopes = jacobian(lambda at: conditional(at)[0], values)
    assert_allclose(frame["estimate"], mean)
    assert_allclose(frame["se"] ** 2, variance + np.diag(slopes.T @ covariance @ slopes), 1e-6)
    assert (frame["n"][:gaps] == 0).all()
    assert frame["n"][gaps:].isna().all()
    assert list(fit.residuals()["id"]) == list(seen)


def test_impacts_against_the_dense_inverse():
    table, graph = simulate()
    fit, weights = fitted(table, graph, weights="binary"), graph.sparse.toarray()

    def impacts(at):
        effect = at[1] * np.linalg.inv(np.eye(60) - at[2] * weights)
        return np.array([effect.trace(), effect.sum() - effect.trace(), effect.sum()]) / 60

    found, slopes = fit.impacts().loc["x"], jacobian(impacts, fit.solution.values, 1e-6)
    assert_allclose(found[::2], impacts(fit.solution.values))
    assert_allclose(found[1::2] ** 2, np.diag(slopes.T @ fit.solution.covariance @ slopes), 1e-6)


def test_least_squares_is_the_textbook_one():
    table, graph = simulate()
    fit, line = fitted(table, graph, kind="ols"), stats.linregress(table["x"], table["y"])
    slope, errors = fit.parameters().loc["x"], table["y"] - line.intercept - line.slope * table["x"]
    margin = stats.t.ppf(0.975, 58) * line.stderr
    assert_allclose(slope, [line.slope, line.stderr, line.slope - margin, line.slope + margin])
    expected = {
        "rmse": np.sqrt((errors**2).sum() / 58),
        "mape": (errors / table["y"]).abs().mean(),
        "adjusted_r2": 1 - (1 - line.rvalue**2) * 59 / 58,
        "aic": 6 - 2 * stats.norm.logpdf(errors, scale=errors.std(ddof=0)).sum(),
    }
    assert_allclose(fit.criteria()[list(expected)], list(expected.values()))
    leverage = 1 / 60 + stats.zscore(table["x"]) ** 2 / 60
    assert_allclose(fit.estimates().to_frame()["se"], expected["rmse"] * np.sqrt(1 + leverage))


@pytest.mark.parametrize("kind", SPATIAL)
def test_row_order_id_type_and_units_change_nothing(kind):
    table, graph = simulate(kind)
    base = fitted(table, graph, kind=kind).parameters()
    shuffled = table.sample(frac=1, random_state=1).astype({"id": str})
    assert fitted(shuffled, graph.to_W(), kind=kind).parameters().equals(base)
    scaled = fitted(table.assign(y=table["y"] * 1e9, x=table["x"] * 1e-6), graph, kind=kind)
    assert_allclose(scaled.parameters(), base * np.array([[1e9], [1e15], [1], [1e9]]), rtol=1e-7)


@pytest.mark.parametrize("kind", SPATIAL)
def test_simulated_truth_is_found(kind):
    table, graph = simulate(kind, size=800, rho=0.6)
    fit = fitted(table, graph, kind=kind)
    found = fit.parameters()
    assert (abs(found["estimate"] - [10, 2, 0.6, 1]) < 3.5 * found["se"]).all()
    assert fit.spatial_tests().suggested == kind
    assert fit.diagnostics.converged


@pytest.mark.parametrize("size", [60, 600])
def test_the_range_ends_at_the_extreme_eigenvalues(size):
    links = simulate(size=size)[1].sparse
    counts = links.sum(axis=1)
    for weights, balance in [(links, np.ones(size)), (links / counts[:, None], counts)]:
        values = np.linalg.eigvals(weights.toarray()).real
        shares = np.array(admissible_range(weights, balance)) * [values.min(), values.max()]
        assert ((shares > 0.999) & (shares < 1 + 1e-12)).all()


def test_a_boundary_is_reported():
    graph = sae.neighbours.from_edges([(i, i + 1) for i in range(199)])
    table = pd.DataFrame({"id": range(200), "y": np.arange(200.0) ** 2})
    with pytest.warns(ConvergenceWarning, match="boundary"):
        fit = fitted(table, graph, "y ~ 1", kind="error")
    assert fit.diagnostics.boundary
    assert not fit.estimates().to_frame(max_cv=1)["publishable"].any()


def test_a_likelihood_without_a_peak_has_not_converged():
    graph = sae.neighbours.from_matrix(1 - np.eye(20), range(20))
    with pytest.warns(ConvergenceWarning, match="no peak"):
        fit = fitted(simulate(size=20)[0], graph)
    assert not fit.diagnostics.converged
    assert fit.parameters()["se"].isna().all()
    with pytest.raises(DataError, match="fewer links"):
        fit.spatial_tests()


@pytest.mark.parametrize("kind", SPATIAL)
@pytest.mark.parametrize("gaps", [0, 15])
def test_a_large_mean_moves_only_the_intercept(kind, gaps):
    table, graph = simulate(kind)
    table.loc[: gaps - 1, "y"] = np.nan
    base = fitted(table, graph, kind=kind)
    moved = fitted(table.assign(y=table["y"] + 1e7), graph, kind=kind)
    assert_allclose(moved.parameters()[1:], base.parameters()[1:], rtol=1e-4)
    errors = [fit.estimates().to_frame()["se"] for fit in (moved, base)]
    assert_allclose(*errors, rtol=1e-4)
    assert_allclose(moved.spatial_tests().lagrange, base.spatial_tests().lagrange, rtol=1e-4)


def test_robust_tests_are_missing_where_lag_and_error_are_one_model():
    tests = fitted(*simulate("error", rho=0.9), "y ~ 1").spatial_tests()
    assert tests.lagrange["statistic"].isna().tolist() == [False, False, True, True, True]
    assert "cannot tell" in tests.reason


@pytest.mark.parametrize(
    ("statistics", "kind"),
    [
        ([1, 1, 9, 9], "ols"),
        ([9, 1, 0, 9], "lag"),
        ([1, 9, 9, 0], "error"),
        ([9, 8, 1, 5], "error"),
    ],
)
def test_the_decision_rule(statistics, kind):
    names = ["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"]
    table = pd.DataFrame({"statistic": statistics, "p_value": stats.chi2.sf(statistics, 1)}, names)
    assert dependence.suggest(table, 0.05)[0] == kind


def test_bad_input():
    table, graph = simulate()
    for data, options, message in [
        (table[1:], {}, "no row for 1 area"),
        (pd.concat([table, table[:1]]), {}, "more than once"),
        (table.assign(id=table["id"] + 1), {}, "not in the neighbour graph: '60'"),
        (table.assign(y=2 * table["x"]), {}, "exactly"),
        (table.assign(y=table["y"][:4]), {}, "only 4 areas"),
        (table, {"kind": "lags"}, "Did you mean 'lag'"),
        (table, {"weights": "row_standardized"}, "row_standardised"),
        (table, {"formula": "~ x"}, "response"),
        (table.assign(rho=table["x"]), {"formula": "y ~ rho"}, "Rename"),
    ]:
        with pytest.raises(SAEError, match=message):
            fitted(data, graph, **options)
    with pytest.raises(DataError, match="has a neighbour"):
        fitted(table, sae.neighbours.from_edges([], range(60)))
    with pytest.warns(DataWarning, match="1 island"):
        fitted(table, sae.neighbours.from_edges([(i, i + 1) for i in range(58)], range(60)))


def test_graphs_that_would_exhaust_memory_are_refused():
    with pytest.raises(LimitError, match="50,000"):
        require_room(sparse.eye_array(50_001, k=1, format="csr"))
    ends = np.random.default_rng(1).integers(30_000, size=(2, 120_000))
    with pytest.raises(LimitError, match="densely"):
        require_room(sparse.csr_array((np.ones(120_000), tuple(ends)), (30_000, 30_000)))


@pytest.mark.slow
def test_pymc_is_not_imported():
    script = (
        "import sys, bayes_sae as sae; table = sae.datasets.load('gilan');"
        "graph = sae.neighbours.from_edges(sae.datasets.load('gilan_edges'));"
        "model = sae.SpatialRegression('insured ~ households', table, area='county', graph=graph);"
        "model.fit('ml').spatial_tests(); assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
