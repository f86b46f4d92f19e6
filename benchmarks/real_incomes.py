"""The error and the coverage of poverty maps, on real populations whose area values are known.

    python -m benchmarks.real_incomes [--populations earnings ...] [--models log adaptive ...]

Each replicate draws about 30 units from each of four areas in five. The whole population stands
in for the census, and the poverty line is 60% of its median. Errors of the mean are relative.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayes_sae as sae
from tests.populations import SOURCES, population

INDICATORS = ["headcount", "gap", "mean"]


def log(people, survey, weights):
    model = sae.NestedError(people.formula, survey, area="area", transform="log", weights=weights)
    return model.fit(seed=1).estimates(
        people.census, indicators=INDICATORS, poverty_line=people.line
    )


def adaptive(people, survey, weights):
    census = people.census
    model = sae.NestedError.adaptive(people.formula, survey, census, area="area", weights=weights)
    return model.fit(seed=1).estimates(census, indicators=INDICATORS, poverty_line=people.line)


def shares(people, survey, weights):
    design = sae.Survey(survey, weights="weight", strata="area", single_cluster="average")
    direct = design.direct("y", by="area", indicators="headcount", poverty_line=people.line)
    columns = pd.get_dummies(people.census.set_index("area"), drop_first=True, dtype=float)
    means = columns.groupby("area").mean().reset_index()
    options = {"area": "area", "covariates": means, "likelihood": "binomial"}
    formula = "headcount ~ " + " + ".join(f"`{name}`" for name in columns)
    return sae.FayHerriot(formula, direct, **options).fit(seed=1).estimates()


MODELS = {each.__name__: each for each in (log, adaptive, shares)}


def scored(people, model, seed, pull):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sae.SAEWarning)
        found = model(people, people.survey(seed, pull=pull), "weight" if pull != 1 else None)
    table = found.to_frame().set_index(["area", "indicator"])
    true = people.truth().stack().reindex(table.index)
    error = (table["estimate"] - true) / np.where(true.index.isin(["mean"], level=1), true, 1)
    covered = true.between(table["lower"] - 1e-9, table["upper"] + 1e-9)
    misfit = any("misfit()" in str(each.message) for each in caught)
    return pd.DataFrame({"bias": error, "rmse": error**2, "coverage": covered, "warns": misfit})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--populations", nargs="+", choices=SOURCES, default=list(SOURCES))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["log", "adaptive"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--pull", type=float, default=1.0, help="oversample the poorer half")
    asked = parser.parse_args()
    for name in asked.populations:
        for model in asked.models:
            runs = [
                scored(population(name), MODELS[model], seed, asked.pull)
                for seed in range(asked.replicates)
            ]
            table = pd.concat(runs).groupby("indicator", sort=False).mean()
            table = table.assign(rmse=table["rmse"] ** 0.5).round(4)
            print(f"\n{name}, {model}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
