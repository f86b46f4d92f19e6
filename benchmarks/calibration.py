"""Simulation-based calibration (Talts and others 2018) of three models.

    python -m benchmarks.calibration [--replicates 200]

Parameters and data are drawn from the priors by NumPy and dense algebra, with none of the
package's code. If the posterior is right, each true value's rank among its draws is uniform. The
exit status is 1 if a χ² test rejects that, at 5% over all of a model's quantities together.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bayes_sae as sae
from tests.maps import lattice_edges

BETA, SCALE = sae.Prior("Normal", sigma=1), sae.Prior("HalfNormal", sigma=0.5)
KEPT, BINS = 99, 10


def start(rng, rows):
    x, (intercept, slope) = rng.normal(size=rows), rng.normal(size=2)
    return x, intercept + slope * x, {"Intercept": intercept, "x": slope}


def fay_herriot(rng):
    x, fixed, truth = start(rng, 25)
    sigma, v = abs(rng.normal(0, 0.5)), rng.uniform(0.05, 0.5, 25)
    theta = rng.normal(fixed, sigma)
    data = pd.DataFrame({"area": range(25), "x": x, "v": v, "y": rng.normal(theta, v**0.5)})
    data.loc[0, "y"] = np.nan
    priors = {"beta": BETA, "iid_sigma": SCALE}
    model = sae.FayHerriot("y ~ x", data, area="area", variance="v", priors=priors)
    return model, truth | {"iid_sigma": sigma, "unsampled area": theta[0], "area": theta[1]}


def nested_error(rng):
    area = np.repeat(np.arange(15), rng.integers(3, 20, 15))
    x, fixed, truth = start(rng, len(area))
    (sigma, spread), residual = np.abs(rng.normal(0, 0.5, 2)), rng.lognormal(0, 0.5)
    effects, sds = rng.normal(0, sigma, 15), residual * rng.lognormal(0, spread, 15)
    data = pd.DataFrame({"area": area, "x": x, "y": rng.normal(fixed + effects[area], sds[area])})
    priors = {"beta": BETA, "iid_sigma": SCALE, "residual_spread": SCALE}
    priors["residual_sigma"] = sae.Prior("LogNormal", sigma=0.5)
    model = sae.NestedError(
        "y ~ x", data, area="area", residual_variance="hierarchical", priors=priors
    )
    truth |= {"iid_sigma": sigma, "residual_sigma": residual, "residual_spread": spread}
    return model, truth | {"effect": effects[0], "area's SD": sds[0]}


def poisson_bym2(rng):
    edges, weights = lattice_edges(5), np.zeros((25, 25))
    weights[edges["from"], edges["to"]] = weights[edges["to"], edges["from"]] = 1
    covariance = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / 25) - 1 / 25
    spatial = rng.multivariate_normal(np.zeros(25), covariance / stats.gmean(np.diag(covariance)))
    x, fixed, truth = start(rng, 25)
    sigma, rho = abs(rng.normal(0, 0.5)), rng.uniform()
    rate = np.exp(fixed + sigma * (rho**0.5 * spatial + (1 - rho) ** 0.5 * rng.normal(size=25)))
    data = pd.DataFrame({"area": range(25), "x": x, "size": 10, "y": rng.poisson(10.0 * rate)})
    data.loc[0, "y"] = np.nan
    effect, priors = sae.BYM2(sae.neighbours.from_edges(edges)), {"beta": BETA, "bym2_sigma": SCALE}
    model = sae.GLMM("y ~ x", data, area="area", exposure="size", effects=effect, priors=priors)
    truth |= {"bym2_sigma": sigma, "bym2_rho": rho}
    return model, truth | {"unsampled area": rate[0], "area": rate[1]}


def ranks(simulate, seed):
    model, truth = simulate(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=sae.SAEWarning):  # They are counted.
        fit = model.fit(seed=seed, progress=False)
    draws = fit.posterior.reported(model.latent)
    if simulate is nested_error:
        draws["effect"] = fit.posterior.effects["iid"][:, 0]
        draws["area's SD"] = fit.posterior.values["area_residual_sigma"][:, 0]
    else:
        draws["unsampled area"], draws["area"] = fit.estimates().draws[0, :, :2].to_numpy().T
    kept = np.arange(KEPT) * fit.posterior.n_draws // KEPT
    found = {name: np.sum(draws[name][kept] < value) for name, value in truth.items()}
    return found | {"converged": fit.diagnostics.converged, "runs": fit.diagnostics.runs}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    count, passed = parser.parse_args().replicates, True
    for simulate in (fay_herriot, nested_error, poisson_bym2):
        with ProcessPoolExecutor() as pool:
            table = pd.DataFrame(pool.map(partial(ranks, simulate), range(count)))
        converged, runs = table.pop("converged"), table.pop("runs")
        print(f"\n{simulate.__name__}: {converged.sum()} of {count} fits converged, ", end="")
        print(f"{(runs == 1).sum()} at their first run")
        for name, column in table.items():
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            p_value = stats.chisquare(counts).pvalue
            print(f"  {name:18} p = {p_value:.3f}  {counts}", flush=True)
            passed &= p_value > 0.05 / table.shape[1]
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
