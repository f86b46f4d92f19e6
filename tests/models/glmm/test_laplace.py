"""The Laplace approximation, against NUTS on the same models."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.errors import ConvergenceWarning
from tests.maps import lattice_counts, lattice_edges
from tests.published import carolina, scotland

GRAPH = sae.neighbours.from_edges(lattice_edges(6))


def assert_agree(approximate, exact):
    assert approximate.diagnostics.converged
    ours, theirs = (fit.estimates().to_frame() for fit in (approximate, exact))
    assert (np.abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]).mean() < 0.05
    assert np.abs(ours["se"] / theirs["se"] - 1).mean() < 0.05
    ours, theirs = approximate.parameters(), exact.parameters()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]).max() < 0.15


def lattice(data=None, **options):
    size = {} if "trials" in options else {"exposure": "exposure"}
    data = lattice_counts(6) if data is None else data
    return sae.GLMM("y ~ x", data.assign(n=80), area="area", **size, **options)


@pytest.mark.slow
@pytest.mark.parametrize("make", [scotland, carolina])
def test_published_maps_agree_with_nuts(make):
    model = make()
    approximate, exact = model.fit("laplace", seed=1), model.fit(seed=1)
    assert_agree(approximate, exact)
    assert approximate.criteria()["elpd_loo"] == pytest.approx(exact.criteria()["elpd_loo"], abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": sae.ICAR(GRAPH), "family": "negative_binomial"},
        {"effects": sae.BYM(GRAPH), "family": "binomial", "trials": "n"},
        {"effects": sae.Leroux(GRAPH)},
    ],
)
def test_each_family_and_effect_agrees_with_nuts(options):
    data = lattice_counts(6)
    data.loc[:2, "y"] = np.nan
    model = lattice(data, **options)
    assert_agree(model.fit("laplace", seed=1), model.fit(seed=1))


def test_the_seed_and_not_the_row_order_decides_the_draws(tmp_path):
    first = lattice().fit("laplace", seed=3)
    first.save(tmp_path / "fit.nc")
    second = lattice(lattice_counts(6)[::-1]).fit("laplace", seed=3)
    for other in (second, sae.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(first.estimates().to_frame(), other.estimates().to_frame())


def test_sparse_counts_with_large_effects_are_distrusted():
    rng = np.random.default_rng(1)  # Seed 0 would repeat the covariate.
    data = lattice_counts(10, exposure=0.1).assign(y=rng.poisson(0.1 * rng.lognormal(0, 3, 100)))
    with pytest.warns(ConvergenceWarning, match='Distrust.*method="nuts"'):
        assert not lattice(data).fit("laplace", seed=1).diagnostics.converged


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"effects": sae.IID(df=4)}, "Student-t"),
        ({"family": "discrete_weibull"}, "discrete_weibull"),
        ({"priors": {"x": sae.Prior("Cauchy", beta=1)}}, "Cauchy"),
    ],
)
def test_other_combinations_are_refused_by_name(options, name):
    with pytest.raises(sae.SAEError, match=f"does not take.*{name}"):
        lattice(**options).fit("laplace")
