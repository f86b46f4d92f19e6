"""Coverage of direct 95% intervals for inequality, over cluster samples of real populations.

python -m benchmarks.inequality_coverage [samples]

Each sample draws clusters at random, then units within them. The populations are read from the
folder ``shared`` beside the checkout.
"""

import sys

import numpy as np
import pandas as pd

import bayes_sae as sae
from bayes_sae.estimates.indicators import resolve_indicators
from tests.shared import FOLDER

INDICATORS = ["mean", "median", "quantile_0.1", "gini", "quintile_share_ratio"]
# The file, its columns of clusters and values, and designs as (clusters, units in each).
POPULATIONS = [
    ("data/api_population.csv", "dnum", "api00", [(40, 5), (100, 10)]),
    ("data/api_population.csv", "dnum", "enroll", [(40, 5), (100, 10)]),
    ("populations/vietnam_spending.csv.gz", "area", "y", [(8, 10), (30, 10), (60, 40)]),
    ("populations/king_county_prices.csv.gz", "area", "y", [(8, 10), (30, 20)]),
    ("populations/us_earnings_2000.csv.gz", "area", "y", [(8, 10), (30, 20)]),
    ("populations/us_wages_1980.csv.gz", "area", "y", [(30, 20)]),
]


def coverage(y, cluster, drawn, each, samples, rng):
    """The share of intervals that cover each indicator, and its estimates' relative bias."""
    members = list(pd.Series(y).groupby(cluster).indices.values())
    parts = []
    for sample in range(samples):
        for at in rng.choice(len(members), drawn, replace=False):
            rows = rng.choice(members[at], min(each, len(members[at])), replace=False)
            weight = len(members) / drawn * len(members[at]) / len(rows)
            parts.append(np.broadcast_arrays(sample, at, rows, y[rows], weight, len(members[at])))
    table = pd.DataFrame(np.hstack(parts).T, columns=["sample", "psu", "unit", "y", "w", "units"])
    # The samples are independent, so they can be the strata and the domains of one survey.
    design = {"strata": "sample", "stages": ["psu", "unit"], "fpc": ["clusters", "units"]}
    survey = sae.Survey(table.assign(clusters=len(members)), weights="w", **design)
    found = survey.direct("y", "sample", indicators=INDICATORS).to_frame()
    truth = found.indicator.map({i.name: i.of(y) for i in resolve_indicators(INDICATORS)})
    found["covered"] = (found.lower <= truth) & (truth <= found.upper)
    found["bias"] = found.estimate / truth - 1
    return found.groupby("indicator", sort=False)[["covered", "bias"]].mean()


def main(samples=1000):
    rng, rows = np.random.default_rng(1), {}
    for path, cluster, column, designs in POPULATIONS:
        people = pd.read_csv(FOLDER / path).dropna(subset=column)
        y, name = people[column].to_numpy(float), path.split("/")[1].split(".")[0]
        for drawn, each in designs:
            found = coverage(y, people[cluster].to_numpy(), drawn, each, samples, rng)
            rows[f"{name} {column}, {drawn} × {each}"] = {
                **found.covered,
                "gini bias": found.bias["gini"],
            }
    print(f"{samples} samples of clusters × units")
    print((100 * pd.DataFrame(rows).T).round(1).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
