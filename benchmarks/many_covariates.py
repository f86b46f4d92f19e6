"""Ghana's poverty rates from 107 covariates: the error in districts that were held out.

    python -m benchmarks.many_covariates

The five folds are the sampled districts' row numbers modulo 5. Ridge regression of the direct
rates, with its penalty chosen within each fold, is scored on the same districts.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayes_sae as sae
from benchmarks.measuring import timed
from tests import shared


def held_out(table, fold):
    """Each method's predictions of one fold, by district."""
    covariates, sampled = table.columns[7:], table.dropna(subset="headcount")
    held = sampled[fold::5].set_index("district")
    rows = table.assign(headcount=table["headcount"].mask(table["district"].isin(held.index)))
    options = {"variance": "variance", "n": "households", "likelihood": "binomial"}
    options |= {"area": "district", "priors": {"beta": sae.Prior("Shrinkage")}}
    model = sae.FayHerriot("headcount ~ " + " + ".join(covariates), rows, **options)
    fit, seconds, _ = timed(model.fit, seed=1)
    print(f"Fold {fold}: {seconds:.0f} s, converged: {fit.diagnostics.converged}", flush=True)
    known = rows.dropna(subset="headcount")
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-1, 4, 30)))
    ridge.fit(known[covariates], known["headcount"])
    return held[["headcount", "clusters"]].assign(
        shrinkage=fit.estimates().to_frame().set_index("district")["estimate"],
        ridge=ridge.predict(held[covariates]),
    )


def main():
    table = shared.table("ghana_districts.csv")
    found = pd.concat(held_out(table, fold) for fold in range(5))
    squares = found[["shrinkage", "ridge"]].sub(found["headcount"], axis=0) ** 2
    for name, weights in {"alike": np.ones(len(found)), "by clusters": found["clusters"]}.items():
        terms = squares.mul(weights / weights.mean(), axis=0)
        ours, ridge = np.sqrt(terms.mean())
        # A difference of roots is the difference of their squares over their sum.
        se = (terms["shrinkage"] - terms["ridge"]).sem() / (ours + ridge)
        print(f"Districts weighted {name}: RMSE {ours:.4f}, ridge {ridge:.4f}, paired SE {se:.4f}")


if __name__ == "__main__":
    main()
