"""Simulation-based calibration (Talts and others 2018) of models and their terms.

    python -m benchmarks.calibration [--replicates 1000] [--models fay_herriot ...]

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
from scipy import special, stats

import bayes_sae as sae
from bayes_sae.effects import bind_effects
from bayes_sae.parallel import core_count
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


def pair(rng, name, labels):
    """SDs and a uniform correlation: their covariance, their true values and their priors."""
    sd, r = np.abs(rng.normal(0, 0.5, 2)), rng.uniform(-1, 1)
    names = [f"{name}_sigma[{label}]" for label in labels]
    truth = dict(zip(names, sd, strict=True)) | {f"{name}_correlation[{','.join(labels)}]": r}
    return np.outer(sd, sd) * [[1, r], [r, 1]], truth, dict.fromkeys(names, SCALE)


def slopes(rng):
    area = np.arange(80) % 10
    x, fixed, truth = start(rng, 80)
    covariance, more, priors = pair(rng, "varying", ["Intercept", "x"])
    own = rng.multivariate_normal([0, 0], covariance, 10)[area]
    data = pd.DataFrame({"area": area, "row": range(80), "x": x, "v": 0.3})
    data["y"] = rng.normal(fixed + own[:, 0] + own[:, 1] * x, 0.3**0.5)
    options = {"effects": sae.Varying("1 + x"), "priors": priors | {"beta": BETA}}
    return sae.FayHerriot(
        "y ~ x", data, area="area", by="row", variance="v", **options
    ), truth | more


def curve(rng, effect, root):
    """``root`` takes the data to a square root of the effect's covariance."""
    _, _, truth = start(rng, 1)
    data = pd.DataFrame({"area": range(24), "x": np.arange(24) % 12, "v": 0.3})
    sigma, columns = abs(rng.normal(0, 0.5)), root(data)
    eta = truth["Intercept"] + truth["x"] * data["x"]
    eta += sigma * columns @ rng.normal(size=columns.shape[1])
    data["y"], priors = rng.normal(eta, 0.3**0.5), {"beta": BETA, "curve_sigma": SCALE}
    model = sae.FayHerriot("y ~ x", data, area="area", variance="v", effects=effect, priors=priors)
    return model, truth | {"curve_sigma": sigma, "unsampled area": eta[0], "area": eta[1]}


def second_order_walk(rng):
    root = np.linalg.pinv(np.diff(np.eye(12), 2, axis=0))
    return curve(rng, sae.RandomWalk(on="x", order=2, name="curve"), lambda d: root[d["x"]])


def cyclic_walk(rng):
    root = np.linalg.pinv(np.eye(12) - np.roll(np.eye(12), 1, 1), 1e-10)
    return curve(rng, sae.RandomWalk(on="x", cyclic=True, name="curve"), lambda d: root[d["x"]])


def smooth(rng):
    """The basis alone is the package's; its tests hold it to the spline's penalty."""
    effect = sae.Smooth("x", name="curve")
    return curve(rng, effect, lambda d: bind_effects(effect, d, "area")[0].covariates(d))


def shares(rng):
    x, fixed, truth = start(rng, 25)
    sigma, size = abs(rng.normal(0, 0.5)), rng.integers(2, 30, 25)
    rate = special.expit(rng.normal(fixed, sigma))
    data = pd.DataFrame(
        {"area": range(25), "x": x, "m": size, "y": rng.binomial(size, rate) / size}
    )
    data.loc[0, "y"] = np.nan
    options = {"likelihood": "binomial", "priors": {"beta": BETA, "iid_sigma": SCALE}}
    model = sae.FayHerriot("y ~ x", data, area="area", n_effective="m", **options)
    return model, truth | {"iid_sigma": sigma, "unsampled area": rate[0], "area": rate[1]}


def multipliers(rng):
    x, fixed, truth = start(rng, 25)
    sigma, b = abs(rng.normal(0, 0.5)), rng.uniform(0.3, 3, 25)
    theta = rng.normal(fixed, sigma * b)
    data = pd.DataFrame({"area": range(25), "x": x, "b": b, "se": 0.5, "y": rng.normal(theta, 0.5)})
    data.loc[0, "y"] = np.nan
    priors = {"beta": BETA, "iid_sigma": SCALE}
    model = sae.FayHerriot("y ~ x", data, area="area", se="se", multipliers="b", priors=priors)
    return model, truth | {"iid_sigma": sigma, "unsampled area": theta[0], "area": theta[1]}


def several_responses(rng):
    area, x, beta = np.arange(60) % 12, rng.normal(size=60), rng.normal(size=(2, 2))
    (between, truth, priors), (within, more, others) = (
        pair(rng, name, "ab") for name in ("iid", "residual")
    )
    y = beta[0] + x[:, None] * beta[1] + rng.multivariate_normal([0, 0], between, 12)[area]
    y += rng.multivariate_normal([0, 0], within, 60)
    data = pd.DataFrame({"area": area, "x": x, "a": y[:, 0], "b": y[:, 1]})
    model = sae.NestedError("a + b ~ x", data, area="area", priors=priors | others | {"beta": BETA})
    return model, truth | more | {"Intercept[a]": beta[0, 0], "x[b]": beta[1, 1]}


MODELS = {
    each.__name__: each
    for each in (
        fay_herriot, nested_error, poisson_bym2, slopes, second_order_walk, cyclic_walk, smooth,
        shares, multipliers, several_responses,
    )
}  # fmt: skip


def ranks(simulate, seed):
    model, truth = simulate(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=sae.SAEWarning):  # They are counted.
        fit = model.fit(seed=seed, progress=False)
    draws = fit.posterior.reported(model.latent)
    if simulate is nested_error:
        draws["effect"] = fit.posterior.effects["iid"][:, 0]
        draws["area's SD"] = fit.posterior.values["area_residual_sigma"][:, 0]
    elif "area" in truth:
        draws["unsampled area"], draws["area"] = fit.estimates().draws[0, :, :2].to_numpy().T
    kept = np.arange(KEPT) * fit.posterior.n_draws // KEPT
    found = {name: np.sum(draws[name][kept] < value) for name, value in truth.items()}
    return found | {"converged": fit.diagnostics.converged, "runs": fit.diagnostics.runs}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    asked = parser.parse_args()
    count, passed = asked.replicates, True
    for simulate in map(MODELS.get, asked.models):
        with ProcessPoolExecutor(core_count()) as pool:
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
