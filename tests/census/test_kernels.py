import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_sae.census import bundles, kernels
from bayes_sae.census.moment_kernel import moment_kernel
from bayes_sae.census.predictor import Normal, StudentT
from bayes_sae.census.streams import Stream
from bayes_sae.census.transforms import BoxCox, Identity, Log

KEYS = kernels.combine(np.zeros(2_000, np.uint64), np.arange(2_000, dtype=np.uint64))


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
