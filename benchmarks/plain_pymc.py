"""The models that a PyMC user would write, for the benchmarks to measure against.

This file does not import the package, so that a process can be timed on it alone:

    python benchmarks/plain_pymc.py TABLE.csv EDGES.csv

fits Scotland's lip cancer by the usual BYM2 recipe, and prints each district's relative risk.
"""

import sys

import numpy as np
import nutpie
import pandas as pd
import pymc as pm


def adjacency(ids, edges):
    first, second = (pd.Index(ids).get_indexer(edges[end]) for end in ("from", "to"))
    matrix = np.zeros((len(ids), len(ids)))
    matrix[first, second] = matrix[second, first] = 1
    return matrix


def scaling(neighbours):
    n = len(neighbours)
    inverse = np.linalg.inv(np.diag(neighbours.sum(axis=1)) - neighbours + 1 / n) - 1 / n
    return np.exp(np.log(np.diag(inverse)).mean())


def bym2(counts, exposure, x, neighbours, *, beta_sd, form):
    """Non-centred Poisson BYM2 on a connected map, with ``pm.ICAR`` or with an edge list."""
    n, factor = len(counts), scaling(neighbours)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, beta_sd, shape=x.shape[1])
        sigma, rho = pm.HalfNormal("sigma", 1), pm.Beta("rho", 0.5, 0.5)
        if form == "pm.ICAR":
            spatial = pm.ICAR("spatial", W=neighbours)
        else:
            first, second = np.nonzero(np.triu(neighbours))
            # So wide that it only imposes the constraint.
            spatial = pm.ZeroSumNormal("spatial", sigma=1000, shape=n)
            pm.Potential("icar", -0.5 * ((spatial[first] - spatial[second]) ** 2).sum())
        noise = pm.Normal("noise", shape=n)
        effect = pm.math.sqrt(rho / factor) * spatial + pm.math.sqrt(1 - rho) * noise
        rate = pm.Deterministic("rate", pm.math.exp(x @ beta + sigma * effect))
        pm.Poisson("y", exposure * rate, observed=counts)
    return model


def nested_error(y, x, area, *, beta_sd):
    """The textbook non-centred nested-error model."""
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, beta_sd, shape=x.shape[1])
        sigma, residual = pm.HalfNormal("sigma", 1), pm.HalfNormal("residual_sigma", 1)
        effect = sigma * pm.Normal("z", shape=int(area.max()) + 1)
        pm.Normal("y", x @ beta + effect[area], residual, observed=y)
    return model


def sample(compiled, seed, chains=4, draws=1000):
    length = {"chains": chains, "tune": draws, "draws": draws}
    return nutpie.sample(compiled, seed=seed, progress_bar=False, **length)


if __name__ == "__main__":
    table, edges = map(pd.read_csv, sys.argv[1:])
    x = np.column_stack([np.ones(len(table)), table["aff"] / 10])
    data = table["observed"].to_numpy(), table["expected"].to_numpy(), x
    model = bym2(*data, adjacency(table["id"], edges), beta_sd=1, form="pm.ICAR")
    trace = sample(nutpie.compile_pymc_model(model), 1)
    print(*trace.posterior["rate"].mean(["chain", "draw"]).to_numpy())
