"""Files of every released format still open, and give the results that they gave then.

Never write these files again. For a new format, add a folder with:
python -m tests.models.saving.test_formats
"""

import warnings
from pathlib import Path

import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.models.saving.netcdf import FORMAT
from tests.maps import lattice_counts, lattice_edges

HERE = Path(__file__).parent
CENSUS = lattice_counts(6).drop(columns="y")


def results(fit):
    options = {"census": CENSUS, "seed": 1} if isinstance(fit.model, sae.NestedError) else {}
    columns = ["estimate", "se"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model misfits")  # The data were not made to fit.
        tables = [fit.parameters()[columns], fit.estimates(**options).to_frame()[columns]]
    return pd.concat(tables, ignore_index=True).astype(float)


@pytest.mark.parametrize("path", sorted(HERE.glob("format_*/*.nc")), ids=lambda path: path.stem)
def test_a_released_file_gives_its_results(path):
    expected = pd.read_csv(path.with_suffix(".csv"))
    pd.testing.assert_frame_equal(results(sae.load(path)), expected, rtol=1e-4)


def test_the_current_format_has_files():
    assert len(list(HERE.glob(f"format_{FORMAT}/*.nc"))) >= 3


def write():
    data, graph = lattice_counts(4), sae.neighbours.from_edges(lattice_edges(4))
    units, shares = lattice_counts(6), data.assign(y=data["y"] / 100)
    options = {"area": "area", "priors": {"x": sae.Prior("Normal", sigma=3)}}
    models = {
        "glmm": sae.GLMM("y ~ x", data, exposure="exposure", **options),
        "bym2": sae.GLMM("y ~ x", data, effects=sae.BYM2(graph), **options),
        "fay_herriot": sae.FayHerriot("y ~ x", data.assign(v=9.0), variance="v", **options),
        "nested": sae.NestedError("y ~ x", lattice_counts(6), area="region", transform="log"),
        "slopes": sae.NestedError("y ~ x", units, area="region", effects=sae.Varying("1 + x")),
        "adaptive": sae.NestedError.adaptive("rate ~ x", units[:30], CENSUS, area="region"),
        "shares": sae.FayHerriot(
            "y ~ x", shares, n_effective="exposure", likelihood="binomial", **options
        ),
        "smooth": sae.GLMM("y ~ 1", units, area="region", effects=[sae.IID(), sae.Smooth("x")]),
        "lag": sae.SpatialRegression("y ~ x", data, graph=graph, **options),
    }
    methods = {
        "glmm": ["ml", "empirical_bayes"],
        "bym2": ["nuts", "laplace"],
        "fay_herriot": ["nuts", "reml"],
        "nested": ["nuts", "reml", "ell"],
        "slopes": ["nuts", "reml"],
        "adaptive": ["nuts"],
        "shares": ["nuts"],
        "smooth": ["ml"],
        "lag": ["nuts", "ml"],
    }
    settings = {"nuts": {"draws": 20, "chains": 2}, "laplace": {"draws": 40}}
    (folder := HERE / f"format_{FORMAT}").mkdir()
    for name, model in models.items():
        for method in methods[name]:
            with warnings.catch_warnings(action="ignore", category=sae.SAEWarning):  # Few draws.
                fit = model.fit(method, seed=1, **settings.get(method, {}))
            fit.save(folder / f"{name}_{method}.nc")
            results(fit).to_csv(folder / f"{name}_{method}.csv", index=False)


if __name__ == "__main__":
    write()
