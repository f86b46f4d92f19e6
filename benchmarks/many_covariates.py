"""Ghana's poverty rates from 107 covariates: the error in districts that were held out.

    python -m benchmarks.many_covariates

The five folds are the sampled districts' row numbers modulo 5.
"""

import numpy as np

import bayes_sae as sae
from benchmarks.measuring import timed
from tests import shared


def main():
    table = shared.table("ghana_districts.csv")
    formula = "headcount ~ " + " + ".join(table.columns[7:])
    options = {"variance": "variance", "n": "households", "likelihood": "binomial"}
    options |= {"area": "district", "priors": {"beta": sae.Prior("Shrinkage")}}
    direct, errors = table.dropna(subset="headcount").set_index("district")["headcount"], []
    for fold in range(5):
        held = direct[fold::5]
        rows = table.assign(headcount=table["headcount"].mask(table["district"].isin(held.index)))
        fit, seconds, _ = timed(sae.FayHerriot(formula, rows, **options).fit, seed=1)
        errors += [*(fit.estimates().to_frame().set_index("district")["estimate"] - held).dropna()]
        print(f"Fold {fold}: {seconds:.0f} s, converged: {fit.diagnostics.converged}", flush=True)
    print(f"RMSE against the direct rates: {np.sqrt(np.mean(np.square(errors))):.4f}")


if __name__ == "__main__":
    main()
