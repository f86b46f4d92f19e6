"""What `Survey.validate` says of a map's error, beside the true error, on real populations.

    python -m benchmarks.validation [--populations earnings ...] [--replicates 20]

The samples are those of `benchmarks.real_incomes`. Chains are short, as only means are scored.
"""

import argparse
import warnings

import pandas as pd

import bayes_sae as sae
from tests.populations import SOURCES, population


def candidates(people):
    def estimated(model):
        fit = model.fit(seed=1, draws=100, tune=100, chains=1)
        return fit.estimates(people.census, indicators="headcount", poverty_line=people.line)

    formula, census, model = people.formula, people.census, sae.NestedError
    return {
        "log": lambda rows: estimated(model(formula, rows, area="area", transform="log")),
        "adaptive": lambda rows: estimated(model.adaptive(formula, rows, census, area="area")),
    }


def squared_errors(people, seed):
    rows, models, truth = people.survey(seed), candidates(people), people.truth()["headcount"]
    survey = sae.Survey(rows, weights="weight", strata="area", single_cluster="average")
    asked = {"by": "area", "indicator": "headcount", "poverty_line": people.line}
    found = survey.validate(models, "y", seed=seed, **asked)
    maps = {name: model(rows).to_frame().set_index("area") for name, model in models.items()}
    true = {name: ((table["estimate"] - truth) ** 2).mean() for name, table in maps.items()}
    return pd.DataFrame({"validated": found["mse"], "true": true, "first": found["mse_diff"] == 0})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--populations", nargs="+", choices=SOURCES, default=list(SOURCES))
    parser.add_argument("--replicates", type=int, default=20)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)  # Of the short chains, and the log's misfit.
    for name in asked.populations:
        runs = [squared_errors(population(name), seed) for seed in range(asked.replicates)]
        groups = pd.concat(runs).groupby(level=0)
        table = groups[["validated", "true"]].mean() ** 0.5
        table["ratio"] = table["validated"] / table["true"]
        table["its se"] = groups["validated"].sem() / (2 * table["validated"] * table["true"])
        table["preferred"] = groups["first"].sum()
        print(f"\n{name}: RMSE of the headcount\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
