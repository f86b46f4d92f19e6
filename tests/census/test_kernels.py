import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_sae.census import bundles, kernels, ordering, product
from bayes_sae.census.moment_kernel import moment_kernel
from bayes_sae.census.predictor import Normal, StudentT
from bayes_sae.census.streams import Stream
from bayes_sae.census.transforms import BoxCox, Identity, Log
from bayes_sae.estimates.indicators import resolve_indicators

KEYS = kernels.combine(np.zeros(2_000, np.uint64), np.arange(2_000, dtype=np.uint64))


@pytest.mark.parametrize("terms", [0, 1, 44, 200])
@pytest.mark.parametrize("width", [1, 15, 16, 17, 232])
@pytest.mark.parametrize("rows", [0, 1, 5, 6, 13])
def test_the_product_fills_its_tile_and_nothing_beside(rows, width, terms):
    rng = np.random.default_rng(0)
    x, beta = (rng.integers(-9, 9, size).astype("f4") for size in ((rows, terms), (terms, width)))
    room = np.full((rows + 2, width), np.nan, "f4")
    product.multiply(x, beta, room[1:-1])
    np.testing.assert_array_equal(room[1:-1], x.astype(int) @ beta.astype(int))
    assert np.isnan(room[[0, -1]]).all()


@pytest.mark.parametrize("df", [2.1, 5, 200])
def test_a_student_t_at_a_normal_score_has_that_rank(df):
    z = np.linspace(-6, 6, 97) + 0.003
    assert_allclose(StudentT(df).at_score(z), stats.t(df).isf(stats.norm.sf(z)), 1e-4, 1e-4)


def test_normals_are_box_muller_to_the_stated_accuracy():
    counters = Stream(0, np.arange(100)).counters("test")
    bits = kernels.random_bits(counters, KEYS)
    radius = np.sqrt(-2 * np.log(((bits >> np.uint64(33)) + 0.5) / 2**31))
    exact = radius * np.sin(bits.astype(np.int32) * np.pi / 2**32)
    found = kernels.normals(counters, KEYS)
    assert_allclose(found, exact, rtol=0, atol=1e-3)
    assert_allclose(found[radius > 0.1], exact[radius > 0.1], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("kind", "law"), [(Normal(), stats.norm), (StudentT(3.5), stats.t(3.5))])
def test_streams_have_their_law_and_are_unrelated(kind, law):
    stream = Stream(0, np.arange(200))
    u = law.cdf(stream.noise(kind, "a", KEYS))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    other = law.cdf(stream.noise(kind, "b", KEYS))
    for a, b in ((u, other), (u[1:], u[:-1]), (u[:, 1:], u[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("sd", [0.15, 0.5, 1.2])
def test_every_moment_of_a_unit_matches_quadrature(log, sd):
    mu = np.linspace(-3, 3, 13) * sd
    out, one = np.zeros((1, 14, 13)), np.ones((1, 13), np.float32)
    node = np.ones((4, bundles.BLOCK), np.float32)
    node[bundles.MEAN, :13], node[bundles.SD] = mu, sd
    kernel = moment_kernel(log, True)
    kernel(node.reshape(1, -1), np.zeros((1, 3), int), 0 * one, 1.25 * one, out, 0)
    z = (np.arange(-24_000, 24_000) + 0.5) / 2_000
    for j, centre in enumerate(mu):
        t, p = centre + sd * z, stats.norm.pdf(z) / 2_000
        y = np.exp(t) if log else t
        gap = 1.25 * (log - y) * (t < 0)
        features = np.array([t < 0, gap, y, gap**2])
        covariance = np.cov(features, aweights=p, ddof=0)[np.tril_indices(4)]
        assert_allclose(out[0, :4, j], features @ p, rtol=2e-6, atol=1e-6)
        assert_allclose(out[0, 4:, j], covariance, rtol=1e-4, atol=4e-6)


@pytest.mark.parametrize(
    "transform", [Identity(), Log(2.0), BoxCox(0.0, 2.0), BoxCox(-0.5, 2.0), BoxCox(0.7, 2.0)]
)
def test_transforms_invert_and_know_their_slope(transform):
    y = np.linspace(-1, 50, 20)
    assert_allclose(transform.inverse(transform.forward(y)), y)
    slope = (transform.forward(y + 1e-5) - transform.forward(y - 1e-5)) / 2e-5
    assert_allclose(np.exp(transform.log_jacobian(y)), slope, rtol=1e-6)
    if isinstance(transform, BoxCox):
        assert_allclose(transform.forward(y), special.boxcox(y + 2, transform.power))


LAWS = {
    "lognormal": lambda rng, size: rng.lognormal(7, 0.8, size),
    "very unequal": lambda rng, size: rng.lognormal(0, 2.5, size),
    "heavy tails": lambda rng, size: np.exp(rng.standard_t(3, size) / 2),
    "some negative": lambda rng, size: rng.normal(1, 1, size),
    "nearly equal": lambda rng, size: rng.normal(1e9, 1e4, size),
    "counts": lambda rng, size: rng.poisson(3, size).astype(float),
    "large counts": lambda rng, size: rng.poisson(3_000, size).astype(float),
    "mostly zero": lambda rng, size: rng.random(size) * (rng.random(size) < 0.1),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_binned_populations_give_exact_quantiles_and_a_close_gini(law, weighted):
    rng = np.random.default_rng(0)
    y = LAWS[law](rng, (5, 20_000))
    weight = rng.integers(1, 9, 20_000).astype(float) if weighted else np.ones(20_000)
    names = ["gini", "quantile_0.9", "median", "quantile_0.001", "quintile_share_ratio"]
    indicators = resolve_indicators(names)
    values, carried = ordering.ordered(y, weight, ordering.cuts_of(indicators))
    if law in ("lognormal", "heavy tails", "some negative", "nearly equal"):
        assert values.shape[1] < 3_000
    for i in indicators:
        exact = [i.of(row, weight) for row in y]
        assert_allclose(i.of_many(values, carried), exact, rtol=2e-5 if i.name == "gini" else 1e-11)


@pytest.mark.parametrize("odd", [np.inf, -np.inf, np.nan])
def test_a_value_that_is_no_number_is_not_lost_in_a_bin(odd):
    y = np.random.default_rng(0).lognormal(size=(1, 9_000))
    y[0, 17] = odd
    values, _ = ordering.ordered(y, np.ones(9_000), np.array([0.5]))
    assert_allclose(values, np.sort(y))
