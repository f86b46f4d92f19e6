"""A small model, and its census simulated plainly in float64: what the engine must agree with."""

import numpy as np
import pandas as pd

from bayes_sae.census.predictor import CensusPredictor, RandomEffect, Residuals
from bayes_sae.census.transforms import Log
from bayes_sae.data.design import Design

BETA = np.array([2.0, 0.3, 0.2])
LINE = 6.0


def make_census(sizes, seed=0):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    return pd.DataFrame(
        {
            "area": area,
            "cluster": rng.integers(0, 5, len(area)),
            "x": rng.normal(size=len(area)),
            "sex": rng.choice(["f", "m"], len(area)),
            "size": rng.integers(1, 8, len(area)),
        }
    )


def make_predictor(draws, *, units=None, effects=(), spread=0.0, **more):
    design = Design("~ x + C(sex)", make_census([50]))
    beta = dict(zip(["Intercept", "x", "C(sex)[T.m]"], BETA, strict=True))
    coefficients = np.random.default_rng(1).normal(
        [beta[name] for name in design.names], spread, (draws, 3)
    )
    return CensusPredictor(
        area="area",
        design=design,
        coefficients=coefficients,
        units=units or Residuals(sd=0.5, transform=Log(1.0)),
        effects=effects,
        **more,
    )


def unseen(draws, sd, on=("area",), name="iid", **more):
    levels = pd.DataFrame({column: [] for column in on})
    return RandomEffect(name=name, levels=levels, draws=np.zeros((draws, 0)), unseen_sd=sd, **more)


def linear(census):
    return (BETA[0] + BETA[1] * census["x"] + BETA[2] * (census["sex"] == "m")).to_numpy()


def indicators_of(y, w, line=LINE):
    gap = np.where(y < line, (line - y) / line, 0)
    return {
        "mean": y @ w / w.sum(),
        "headcount": (y < line) @ w / w.sum(),
        "gap": gap @ w / w.sum(),
        "severity": gap**2 @ w / w.sum(),
    }


def simulate(census, respond, draws, weights=None, line=LINE):
    """{indicator: (draws, areas)}, where ``respond(rows, eta, rng)`` gives one area's responses."""
    rng = np.random.default_rng(99)
    areas = []
    for _, rows in census.groupby("area"):
        w = rows[weights].to_numpy(float) if weights else np.ones(len(rows))
        z, eta = rows[line].to_numpy() if isinstance(line, str) else line, linear(rows)
        areas.append(
            pd.DataFrame([indicators_of(respond(rows, eta, rng), w, z) for _ in range(draws)])
        )
    return {name: np.column_stack([area[name] for area in areas]) for name in areas[0]}


def assert_same_distribution(found, expected):
    """Means and variances agree within 4.5 Monte Carlo standard errors."""
    for name, a in found.items():
        b = expected[name]
        for first, second in ((a, b), ((a - a.mean(0)) ** 2, (b - b.mean(0)) ** 2)):
            se = np.sqrt(first.var(0) / len(a) + second.var(0) / len(b))
            score = (first.mean(0) - second.mean(0)) / se
            assert np.abs(score).max() < 4.5, (name, score)
