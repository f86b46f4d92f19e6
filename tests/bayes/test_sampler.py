import dataclasses

import numpy as np
import pytest
from scipy import special

import bayes_sae as sae
from bayes_sae.bayes import sampler
from bayes_sae.bayes.compat import arviz
from bayes_sae.bayes.sampler import Settings, run_nuts
from bayes_sae.errors import ConvergenceWarning
from bayes_sae.numerics.expression import total, variable
from bayes_sae.numerics.program import Program
from tests.maps import lattice_counts

SHAPES = np.array([2.0, 5.0, 30.0])


def sample_gammas(seed=1):
    """Logs of gamma variables, with a wall of NaN that the chains sometimes run into."""
    x = variable(3)
    wall = 0.0 * np.log(x[0] + 5.0)
    density = Program([x], [total(SHAPES * x - np.exp(x)) + wall], 2)
    keep = Program([x], [x, np.exp(x)], 2)
    return run_nuts(density, keep, lambda rng: rng.uniform(size=3), Settings(), seed, False)


@pytest.fixture
def compile_pymc():
    arviz()
    from nutpie import compile_pymc

    return compile_pymc


def test_the_installed_nutpie_takes_the_c_function(monkeypatch):
    monkeypatch.delattr(sampler, "_python_model")
    assert sample_gammas()[0].shape == (4, 1000, 6)


def _missing(monkeypatch, module):
    monkeypatch.delattr(module, "CompiledPyMCModel")


def _new_field(monkeypatch, module):
    fields = [("novelty", int, dataclasses.field(kw_only=True))]
    changed = dataclasses.make_dataclass(
        "Changed", fields, bases=(module.CompiledPyMCModel,), frozen=True
    )
    monkeypatch.setattr(module, "CompiledPyMCModel", changed)


def _new_meaning(monkeypatch, module):
    monkeypatch.setattr(
        module.CompiledPyMCModel, "_make_model", lambda self, *_: self.shape_info.names
    )


@pytest.mark.parametrize("change", [_missing, _new_field, _new_meaning])
def test_the_public_interface_gives_the_same_distribution(change, compile_pymc, monkeypatch):
    usual, usual_statistics = sample_gammas()
    change(monkeypatch, compile_pymc)
    monkeypatch.delattr(sampler, "_read_batches")
    kept, statistics = sample_gammas()
    logs, spread = kept[..., :3].reshape(-1, 3), np.sqrt(special.polygamma(1, SHAPES))
    np.testing.assert_allclose((logs.mean(axis=0) - special.digamma(SHAPES)) / spread, 0, atol=0.1)
    np.testing.assert_allclose(logs.std(axis=0), spread, rtol=0.1)
    np.testing.assert_allclose(kept[..., 3:], np.exp(kept[..., :3]))
    np.testing.assert_array_equal(kept, usual)
    for name, values in usual_statistics.items():
        np.testing.assert_array_equal(statistics[name], values, strict=True)


def test_trajectories_cut_off_at_the_greatest_depth_are_reported(monkeypatch):
    model = sae.GLMM("y ~ x", lattice_counts(4), area="area", exposure="exposure")
    assert model.fit(seed=1).diagnostics.at_max_tree_depth == 0
    monkeypatch.setattr(sampler, "MOST_DEPTH", 2)
    with pytest.warns(ConvergenceWarning, match="Of 200 trajectories, .* greatest tree depth"):
        fit = model.fit(seed=1, draws=50, target_accept=0.99)
    longest = (fit.posterior.statistics["n_steps"] == 2**2 - 1).sum()
    assert 100 < fit.diagnostics.at_max_tree_depth <= longest
