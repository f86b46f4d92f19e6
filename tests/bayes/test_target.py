"""Each form that NUTS samples is the same posterior as the plain density."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayes_sae as sae
from bayes_sae.bayes.interpolation import interpolated_transform
from bayes_sae.bayes.target import targets
from bayes_sae.latent.conditional import Conditional, integrate
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from tests.maps import lattice_counts, lattice_edges, small_graph

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"area": np.tile(range(1, 8), 2), "year": np.repeat([1, 2], 7)})
DATA = DATA.assign(x=RNG.normal(50, 3, 14), e=RNG.uniform(1, 9, 14), y=RNG.poisson(6, 14))
DATA = DATA.assign(east=1000.0 * DATA["area"], north=1000.0 * (DATA["area"] % 3))


def model_with(effects, priors=None):
    return sae.GLMM("y ~ x", DATA, area="area", exposure="e", effects=effects, priors=priors)


@pytest.mark.parametrize("form", ["whitened", "interpolated"])
def test_jacobian_is_that_of_the_map(form):
    """Constraints leave directions of z unused; their density must be standard normal."""
    effects = [sae.BYM2(small_graph("islands")[0]), sae.RandomWalk(on="year")]
    latent = model_with(effects).latent
    conditional, z = Conditional.given(latent, np.full(14, 3.0), np.ones(14)), variable(latent.size)
    transform = conditional.transform(z)
    if form == "interpolated":
        transform = interpolated_transform(latent, conditional, z, np.zeros(3), np.eye(3) / 2, 1)
    program, rng = Program([latent.theta, z], transform), np.random.default_rng(1)
    constraints, gaps = latent.constraints.toarray(), []
    for _ in range(4):
        theta, point = rng.normal(0, 0.5, 3), rng.normal(size=latent.size)
        x, jacobian = program(theta, point)
        np.testing.assert_allclose(constraints @ x, 0, atol=1e-8)
        slopes = np.column_stack([program(theta, point + e)[0] - x for e in np.eye(latent.size)])
        _, stretch, axes = np.linalg.svd(linalg.null_space(constraints).T @ slopes)
        unused = axes[len(stretch) :] @ point
        gaps.append(jacobian[0] - np.log(stretch).sum() + 0.5 * unused @ unused)
    assert np.ptp(gaps) < 1e-6


def test_gradient_of_the_whole_target():
    priors = {"x": sae.Prior("Cauchy", beta=1)}
    effects = [sae.Leroux(small_graph("islands")[0]), sae.IID(on="year", df=4)]
    latent = model_with(effects, priors).latent
    (target,) = targets(latent)
    program = Program([latent.theta, target.z], [target.log_density])
    point = np.random.default_rng(2).normal(0, 0.5, program.n_inputs)
    steps = 1e-5 * np.eye(len(point))
    slope = [(program.joined(point + h) - program.joined(point - h))[0] / 2e-5 for h in steps]
    np.testing.assert_allclose(np.concatenate(program.gradient(point)[1]), slope, atol=1e-6)


def test_posterior_matches_quadrature():
    """Tiny counts, where the Gaussian behind the whitening is at its worst."""
    data = pd.DataFrame({"area": range(6), "y": [0, 0, 1, 0, 7, 2]})
    priors = {"beta": sae.Prior("Cauchy", beta=1), "iid_sigma": sae.Prior("HalfNormal", sigma=1)}
    fit = sae.GLMM("y ~ 1", data, area="area", priors=priors).fit(seed=1, draws=4000)
    b, s = np.meshgrid(np.linspace(-7, 5, 121), np.arange(0.025, 5, 0.05))
    u = np.linspace(-7, 7, 281)
    rates = np.exp(b[..., None] + s[..., None] * u)
    weight = stats.cauchy.pdf(b) * stats.norm.pdf(s)
    for y in data["y"]:
        weight *= stats.poisson.pmf(y, rates) @ stats.norm.pdf(u)
    found = fit.parameters()
    for name, grid in {"Intercept": b, "iid_sigma": s}.items():
        mean, row = np.average(grid, weights=weight), found.loc[name]
        assert abs(row["estimate"] - mean) < 4 * row["se"] / np.sqrt(row["ess_bulk"])
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
        assert row["se"] == pytest.approx(sd, rel=0.04)


def test_a_large_map_gets_the_interpolated_form_first():
    effect = sae.BYM2(sae.neighbours.from_edges(lattice_edges(40)))
    data = lattice_counts(40)
    latent = sae.GLMM("y ~ x", data, area="area", exposure="exposure", effects=effect).latent
    assert [target.name for target in targets(latent)] == ["interpolated", "whitened"]


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1", "y ~ x + I(x**2) + I(x**3)"])
@pytest.mark.parametrize(
    "options", [{}, {"transform": "box_cox"}, {"priors": {"beta": sae.Prior("Shrinkage")}}]
)
def test_a_series_is_the_density_inside_its_box_and_outside(formula, options):
    data = lattice_counts(50).assign(y=lambda rows: rows["rate"])
    latent = sae.NestedError(formula, data, area="region", **options).latent
    (target,) = targets(latent)
    exact = integrate(latent, latent.likelihood.gaussian(latent.values))[1]
    assert "transform" in options or target.log_density.operation == "kernel"
    steps = np.random.default_rng(0).normal(size=(40, latent.n_free))
    points = target.mode + steps * np.geomspace(0.001, 1, 40)[:, None]
    (a, (slope,)), (b, (true,)) = (
        Program([latent.theta], [each]).gradient(points) for each in (target.log_density, exact)
    )
    np.testing.assert_allclose(a, b, atol=3e-6, rtol=0)
    np.testing.assert_allclose(slope, true, atol=0.01)


@pytest.mark.slow
def test_a_large_map_with_hardly_any_iid_part_converges_at_once():
    """The long tail of rho towards 1 is where an interpolated factor is most easily wrong."""
    effect = sae.BYM2(sae.neighbours.from_edges(lattice_edges(30)))
    data = lattice_counts(30, exposure=5.0)
    fit = sae.GLMM("y ~ x", data, area="area", exposure="exposure", effects=effect).fit(seed=1)
    assert fit.parameters().loc["bym2_rho", "upper"] > 0.95
    assert (fit.diagnostics.parameterisation, fit.diagnostics.runs) == ("interpolated", 1)
