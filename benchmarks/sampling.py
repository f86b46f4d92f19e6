"""Effective draws per second, against plain PyMC models on the same sampler.

    python -m benchmarks.sampling [--cases gilan scotland ...] [--seeds 3] [--engine pymc]

Both sides have the same priors. The measure is the smallest bulk ESS of a coefficient or
hyperparameter. PyMC is timed on sampling alone; this package on all of ``fit``, with its set-up and
diagnostics. With ``--engine pymc`` our side is the graph of ``to_pymc``, timed as the peer is.
"""

import argparse

import numpy as np
import nutpie
import pandas as pd

import bayes_sae as sae
from bayes_sae.bayes.compat import arviz
from benchmarks import plain_pymc
from benchmarks.measuring import timed
from tests import shared


def count_case(formula, table, edges, exposure, beta_sd, form):
    priors = {
        "beta": sae.Prior("Normal", sigma=beta_sd),
        "bym2_sigma": sae.Prior("HalfNormal", sigma=1),
        "bym2_rho": sae.Prior("Beta", alpha=0.5, beta=0.5),
    }
    effect = sae.BYM2(sae.neighbours.from_edges(edges))
    ours = sae.GLMM(formula, table, area="id", exposure=exposure, effects=effect, priors=priors)
    counts = ours.data[formula.split()[0]].to_numpy()
    sizes = ours.data[exposure].to_numpy() if exposure else np.ones(len(table))
    x, neighbours = ours.design.matrix, plain_pymc.adjacency(ours.data["id"], edges)
    theirs = plain_pymc.bym2(counts, sizes, x, neighbours, beta_sd=beta_sd, form=form)
    return ours, theirs, ["beta", "sigma", "rho"]


def gilan():
    table = sae.datasets.load("gilan").rename(columns={"county": "id"})
    formula = "insured ~ scale(households) + scale(population) + scale(pensioners)"
    return count_case(formula, table, sae.datasets.load("gilan_edges"), None, 10, "pm.ICAR")


def scotland():
    table, edges = (shared.table(f"scotland{end}.csv") for end in ("", "_edges"))
    return count_case("observed ~ I(aff / 10)", table, edges, "expected", 1, "pm.ICAR")


def new_york():
    table, edges = (shared.table(f"nyc_{end}.csv") for end in ("tracts", "edges"))
    table["population"] = table["population"].clip(lower=10)
    return count_case("injuries ~ 1", table, edges, "population", 10, "edge list")


def nested():
    data = sae.datasets.synthetic_census(records=400_000, survey_size=18_383)
    scale = sae.Prior("HalfNormal", sigma=1)
    priors = {"beta": sae.Prior("Normal", sigma=10), "iid_sigma": scale, "residual_sigma": scale}
    ours = sae.NestedError(data.formula, data.survey, area="area", transform="log", priors=priors)
    y, area = np.log(ours.data["income"].to_numpy()), pd.factorize(ours.data["area"])[0]
    theirs = plain_pymc.nested_error(y, ours.design.matrix, area, beta_sd=10)
    return ours, theirs, ["beta", "sigma", "residual_sigma"]


def compare(ours, theirs, names, seeds, engine, length):
    compiled = nutpie.compile_pymc_model(theirs)
    graph = nutpie.compile_pymc_model(ours.to_pymc()) if engine == "pymc" else None
    rows = []
    for seed in range(1, seeds + 1):
        if graph is None:
            fit, wall, cpu = timed(ours.fit, seed=seed, progress=False)
        else:
            own, wall, cpu = timed(plain_pymc.sample, graph, seed, **length)
            fit = ours.from_pymc(own)
        trace, their_wall, their_cpu = timed(plain_pymc.sample, compiled, seed, **length)
        a, b = fit.parameters(), arviz().summary(trace, var_names=names, round_to=8)
        error = np.hypot(a["se"] / a["ess_bulk"] ** 0.5, b["mcse_mean"].to_numpy())
        gain = a["ess_bulk"].min() / b["ess_bulk"].min()
        rows.append(
            {
                "ESS/s": a["ess_bulk"].min() / wall,
                "PyMC ESS/s": b["ess_bulk"].min() / their_wall,
                "ratio": gain * their_wall / wall,
                "in CPU": gain * their_cpu / cpu,
                "seconds": wall,
                "PyMC seconds": their_wall,
                "converged": fit.diagnostics.converged,
                "PyMC R̂": b["r_hat"].max(),
                "gap in MC errors": (abs(a["estimate"] - b["mean"].to_numpy()) / error).max(),
            }
        )
    return pd.DataFrame(rows, pd.RangeIndex(1, seeds + 1, name="seed"))


def main():
    cases = {case.__name__: case for case in (gilan, scotland, new_york, nested)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--engine", choices=["nuts", "pymc"], default="nuts")
    parser.add_argument("--chains", type=int, default=4, help="of each PyMC graph")
    parser.add_argument("--draws", type=int, default=1000, help="and as many to tune")
    asked = parser.parse_args()
    gilan()[0].fit(seed=0, progress=False)  # Loads the kernels.
    for name in asked.cases:
        length = {"chains": asked.chains, "draws": asked.draws}
        table = compare(*cases[name](), asked.seeds, asked.engine, length)
        print(f"\n{name}: median ratio {table['ratio'].median():.1f}")
        print(table.round(2).to_string(), flush=True)
        if table["gap in MC errors"].max() > 4.5:
            raise SystemExit("The two sides do not reach the same posterior means.")


if __name__ == "__main__":
    main()
