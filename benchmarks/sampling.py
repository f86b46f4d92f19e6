"""Effective draws per second, against Stan, a Gibbs sampler and plain PyMC models.

    python -m benchmarks.sampling [--cases gilan ...] [--peers stan gibbs pymc] [--engine pymc]

All sides have the same priors. The measure is the smallest bulk ESS of a coefficient or
hyperparameter. A peer is timed on sampling alone; this package on all of ``fit``, with its set-up
and diagnostics. With ``--engine pymc`` our side is the graph of ``to_pymc``, timed as a peer is.
"""

import argparse

import numpy as np
import pandas as pd

import bayes_sae as sae
from benchmarks.measuring import timed
from tests import shared

BETA_SD = 10


def count_case(formula, table, edges, exposure, form):
    priors = {
        "beta": sae.Prior("Normal", sigma=BETA_SD),
        "bym2_sigma": sae.Prior("HalfNormal", sigma=1),
        "bym2_rho": sae.Prior("Beta", alpha=0.5, beta=0.5),
    }
    effect = sae.BYM2(sae.neighbours.from_edges(edges))
    ours = sae.GLMM(formula, table, area="id", exposure=exposure, effects=effect, priors=priors)

    def peer(name):
        from benchmarks import peers, plain_pymc

        counts = ours.data[formula.split()[0]].to_numpy()
        sizes = ours.data[exposure].to_numpy() if exposure else np.ones(len(table))
        data = counts, sizes, ours.design.matrix, plain_pymc.adjacency(ours.data["id"], edges)
        if name == "pymc":
            graph = plain_pymc.bym2(*data, beta_sd=BETA_SD, form=form)
            return peers.pymc(graph, ["beta", "sigma", "rho"])
        return peers.stan(*data, plain_pymc.scaling(data[3])) if name == "stan" else None

    return ours, peer


def gilan():
    table = sae.datasets.load("gilan").rename(columns={"county": "id"})
    formula = "insured ~ scale(households) + scale(population) + scale(pensioners)"
    return count_case(formula, table, sae.datasets.load("gilan_edges"), None, "pm.ICAR")


def scotland():
    table, edges = (shared.table(f"scotland{end}.csv") for end in ("", "_edges"))
    return count_case("observed ~ I(aff / 10)", table, edges, "expected", "pm.ICAR")


def new_york():
    table, edges = (shared.table(f"nyc_{end}.csv") for end in ("tracts", "edges"))
    table["population"] = table["population"].clip(lower=10)
    return count_case("injuries ~ 1", table, edges, "population", "edge list")


def nested():
    data = sae.datasets.synthetic_census(records=400_000, survey_size=18_383)
    scale = sae.Prior("HalfNormal", sigma=1)
    priors = {"iid_sigma": scale, "residual_sigma": scale}
    priors["beta"] = sae.Prior("Normal", sigma=BETA_SD)
    ours = sae.NestedError(data.formula, data.survey, area="area", transform="log", priors=priors)

    def peer(name):
        from benchmarks import peers, plain_pymc

        y, area = np.log(ours.data["income"].to_numpy()), pd.factorize(ours.data["area"])[0]
        if name == "pymc":
            graph = plain_pymc.nested_error(y, ours.design.matrix, area, beta_sd=BETA_SD)
            return peers.pymc(graph, ["beta", "sigma", "residual_sigma"])
        return peers.gibbs(y, ours.design.matrix, area, BETA_SD) if name == "gibbs" else None

    return ours, peer


def own_side(model, names, engine):
    """Our sampler, in the form of a peer. The default engine keeps its default length."""
    from benchmarks import peers

    if engine == "pymc":
        return peers.pymc(model.to_pymc(), names)

    def run(seed, chains, draws):
        fit = model.fit(seed=seed, progress=False)
        assert fit.diagnostics.converged
        found = fit.posterior
        kept = [found.values[name] for name in names[1:]]
        return found.by_chain(np.hstack([found.coefficients, *kept]))

    model.fit(seed=0, draws=10, tune=10, chains=1, progress=False)  # Loads the kernels.
    return run


def compare(sides, seed, **length):
    from bayes_sae.bayes.convergence import convergence

    rows = {}
    for name, run in sides.items():
        draws, wall, cpu = timed(run, seed, **length)
        r_hat, ess, _ = convergence(draws)
        mean, variance = draws.mean(axis=(0, 1)), draws.var(axis=(0, 1)) / ess
        speed = np.array([ess.min() / wall, ess.min() / cpu])
        if name == "ours":
            own = mean, variance, speed
        rows[name] = {
            "seconds": wall,
            "ESS/s": speed[0],
            "ratio": own[2][0] / speed[0],
            "in CPU": np.nan if name == "stan" else own[2][1] / speed[1],  # It runs apart.
            "R̂": r_hat.max(),
            "gap in MC errors": np.max(abs(mean - own[0]) / np.sqrt(variance + own[1])),
        }
    return pd.DataFrame(rows).T


def main():
    cases = {case.__name__: case for case in (gilan, scotland, new_york, nested)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--peers", nargs="+", default=["stan", "gibbs", "pymc"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--engine", choices=["nuts", "pymc"], default="nuts")
    parser.add_argument("--chains", type=int, default=4, help="of each peer")
    parser.add_argument("--draws", type=int, default=1000, help="and as many to tune")
    asked = parser.parse_args()
    for case in asked.cases:
        model, peer = cases[case]()
        names = ["iid_sigma", "residual_sigma"] if case == "nested" else ["bym2_sigma", "bym2_rho"]
        sides = {"ours": own_side(model, ["beta", *names], asked.engine)}
        sides |= {name: run for name in asked.peers if (run := peer(name))}
        length = {"chains": asked.chains, "draws": asked.draws}
        table = pd.concat({k: compare(sides, k, **length) for k in range(1, asked.seeds + 1)})
        print(f"\n{case}\n{table.round(2).to_string()}", flush=True)
        if table.loc[table["R̂"] < 1.05, "gap in MC errors"].max() > 4.5:
            raise SystemExit("The sides do not reach the same posterior means.")


if __name__ == "__main__":
    main()
