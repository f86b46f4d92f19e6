"""Each form that NUTS samples is the same posterior as the plain density and the PyMC graph."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayes_sae as sae
from bayes_sae.bayes.interpolation import interpolated_transform
from bayes_sae.bayes.target import targets
from bayes_sae.latent.conditional import Conditional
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


@pytest.mark.parametrize("effect", ["BYM2", "SAR", "GP", "t"])
def test_the_pymc_graph_has_the_same_density(effect):
    graph = small_graph("islands")[0]
    effects = {
        "BYM2": [sae.BYM2(graph), sae.IID(on="year")],
        "SAR": sae.SAR(graph),
        "GP": sae.GP(coordinates=["east", "north"]),
        "t": sae.IID(df=4),
    }[effect]
    priors = {"x": sae.Prior("StudentT", nu=3, sigma=1)}
    if effect == "BYM2":
        priors["bym2_rho"] = sae.Prior("PC", upper=0.5, probability=0.3)
    model = model_with(effects, priors)
    pymc, latent = model.to_pymc(), model.latent
    assert pymc.named_vars_to_dims["y"] == ("observation",)
    terms = latent.predictor.terms
    names = ["beta", *(f.name for f in terms), *(p.name for p in latent.parameters)]
    outputs = [pymc.logp(jacobian=False), *pymc.replace_rvs_by_values([pymc[n] for n in names])]
    evaluate = pymc.compile_fn(outputs, inputs=pymc.value_vars, mode="FAST_COMPILE")
    shapes = {v.name: v.type.shape for v in pymc.value_vars}
    rng, gaps = np.random.default_rng(3), []
    for _ in range(3):
        point = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}
        log_density, *found = evaluate(point)
        drawn = dict(zip(names, found, strict=True))
        eta = latent.predictor.at(drawn["beta"], drawn)
        contrasts = latent.coefficient_priors.contrasts @ drawn["beta"]
        ours = latent.likelihood.log_density(eta, drawn).sum()
        ours += sum(p.log_prior(np.atleast_1d(drawn[p.name]))[0] for p in latent.parameters)
        pairs = zip(latent.coefficient_priors.parameters, contrasts, strict=True)
        ours += sum(p.log_prior(c)[0] for p, c in pairs)
        squares = sum(np.sum(v**2) for name, v in point.items() if "_z" in name)
        gaps.append(log_density - ours + 0.5 * squares)
    assert np.ptp(gaps) < 1e-8
    # The effect is linear in its standard normals, which gives its covariance.
    normals = [name for name in point if "_z" in name]
    point |= {name: np.zeros(shapes[name]) for name in normals}
    units = [{name: e} for name in normals for e in np.eye(shapes[name][0])]
    root = np.column_stack([evaluate(point | unit)[2] for unit in units])
    np.testing.assert_allclose(root @ root.T, terms[0].covariance(drawn), atol=1e-9)


@pytest.mark.slow
def test_a_large_map_with_hardly_any_iid_part_converges_at_once():
    """The long tail of rho towards 1 is where an interpolated factor is most easily wrong."""
    effect = sae.BYM2(sae.neighbours.from_edges(lattice_edges(30)))
    data = lattice_counts(30, exposure=5.0)
    fit = sae.GLMM("y ~ x", data, area="area", exposure="exposure", effects=effect).fit(seed=1)
    assert fit.parameters().loc["bym2_rho", "upper"] > 0.95
    assert (fit.diagnostics.parameterisation, fit.diagnostics.runs) == ("interpolated", 1)
