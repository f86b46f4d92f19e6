"""Default fits by the PyMC engine beside those by the default engine.

    python -m benchmarks.engines [gilan] [scotland] [milk] [new_york] [nested]

Seconds include compiling. The gap is the largest between the two posterior means of a coefficient
or hyperparameter, in Monte Carlo errors.
"""

import sys

import numpy as np
import pymc

import bayes_sae as sae
from benchmarks import sampling
from benchmarks.measuring import timed
from tests import shared


def scotland():
    table, edges = (shared.table(f"scotland{end}.csv") for end in ("", "_islands_edges"))
    effect = sae.BYM2(sae.neighbours.from_edges(edges, table["id"]))
    return sae.GLMM("observed ~ I(aff / 10)", table, area="id", exposure="expected", effects=effect)


def milk():
    table = shared.table("milk.csv").assign(variance=lambda rows: rows["SD"] ** 2)
    return sae.FayHerriot("yi ~ C(MajorArea)", table, area="SmallArea", variance="variance")


CASES = {
    "gilan": lambda: sampling.gilan()[0],
    "scotland": scotland,
    "milk": milk,
    "new_york": lambda: sampling.new_york()[0],
    "nested": lambda: sampling.nested()[0],
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        model = CASES[name]()
        fit, seconds, _ = timed(model.fit, "pymc", seed=1, progress=False)
        a, b = fit.parameters(), model.fit(seed=1, progress=False).parameters()
        error = np.sqrt(sum(each["se"] ** 2 / each["ess_bulk"] for each in (a, b)))
        print(
            f"{name}, PyMC {pymc.__version__}: {seconds:.0f} s, {fit.diagnostics.runs} runs, "
            f"converged: {fit.diagnostics.converged}, ESS {a['ess_bulk'].min():.0f}, "
            f"gap {(abs(a['estimate'] - b['estimate']) / error).max():.1f}",
            flush=True,
        )
