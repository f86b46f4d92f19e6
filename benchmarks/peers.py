"""Samplers to measure against. Each takes a seed and a length, and gives (chain, draw, k) draws.

Stan needs ``cmdstanpy`` and CmdStan, which conda-forge has. None of these is a dependency.
"""

import shutil
import tempfile
from functools import cache

import numpy as np
from scipy import linalg

from bayes_sae.parallel import core_count, one_blas_thread
from tests import shared


def pymc(model, names):
    import nutpie

    from benchmarks.plain_pymc import sample

    compiled = nutpie.compile_pymc_model(model)

    def run(seed, chains, draws):
        found = sample(compiled, seed, chains, draws).posterior
        return np.dstack([found[name].to_numpy().reshape(chains, draws, -1) for name in names])

    return run


@cache
def _stan_program():
    from cmdstanpy import CmdStanModel

    source = shutil.copy(shared.path("peers/bym2.stan"), tempfile.mkdtemp())
    return CmdStanModel(stan_file=source)


def stan(counts, exposure, x, neighbours, scaling):
    """Non-centred Poisson BYM2, on an exact sum-to-zero vector."""
    a, b = np.nonzero(np.triu(neighbours))
    data = {"n": len(x), "m": len(a), "p": x.shape[1], "a": a + 1, "b": b + 1, "x": x}
    data |= {"y": counts, "log_exposure": np.log(exposure), "scaling": scaling}
    program = _stan_program()

    def run(seed, chains, draws):
        length = {"iter_warmup": draws, "iter_sampling": draws, "parallel_chains": core_count()}
        fit = program.sample(data, chains=chains, seed=seed, show_progress=False, **length)
        found = [fit.stan_variable(name) for name in ("beta", "sigma", "rho")]
        return np.dstack([each.reshape(chains, draws, -1) for each in found])

    return run


def gibbs(y, x, area, beta_sd):
    """The nested-error model, with coefficients and effects in one block, from sums by area."""
    sizes, p = np.bincount(area), x.shape[1]
    xs, ys = np.array([np.bincount(area, each) for each in x.T]).T, np.bincount(area, y)
    xx, xy, yy = x.T @ x, x.T @ y, y @ y

    def variance(rng, old, squares, count):
        # An inverse gamma, which a Metropolis step corrects for the half-normal prior of the SD.
        new = squares / rng.chisquare(count - 1)
        return new if np.log(rng.random()) < (old - new) / 2 else old

    def chain(seed, draws):
        rng, between, within, kept = np.random.default_rng(seed), 1.0, 1.0, []
        for _ in range(draws // 10 + draws):
            shrink = 1 / (sizes + within / between)
            precision = (xx - (xs.T * shrink) @ xs) / within + np.eye(p) / beta_sd**2
            root = np.linalg.cholesky(precision)
            half = linalg.solve_triangular(root, (xy - (shrink * ys) @ xs) / within, lower=True)
            beta = linalg.solve_triangular(root.T, half + rng.standard_normal(p))
            left = ys - xs @ beta
            u = shrink * left + np.sqrt(within * shrink) * rng.standard_normal(len(sizes))
            squares = yy - beta @ (2 * xy - xx @ beta) - u @ (2 * left - sizes * u)
            between = variance(rng, between, u @ u, len(u))
            within = variance(rng, within, squares, len(y))
            kept.append([*beta, between**0.5, within**0.5])
        return kept[-draws:]

    def run(seed, chains, draws):
        with one_blas_thread:
            return np.array([chain([seed, k], draws) for k in range(chains)])

    return run
