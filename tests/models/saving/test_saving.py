import datetime
import hashlib
import importlib
import inspect
import json
import pkgutil
import uuid
from decimal import Decimal
from fractions import Fraction

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_sae as sae
from bayes_sae import models
from bayes_sae.bayes.compat import arviz
from bayes_sae.effects import EFFECTS
from bayes_sae.models.base import Fit, Model
from bayes_sae.models.saving.codec import decode, encode
from bayes_sae.models.saving.names import CLASSES
from tests.maps import lattice_counts, lattice_edges


@pytest.fixture(scope="module")
def fit():
    data = lattice_counts(4).rename(columns={"region": "east/west"})
    data["area"] = data["area"].map("{:03d}".format)
    graph = sae.neighbours.from_edges(lattice_edges(4).map("{:03d}".format))
    effects = [sae.BYM2(graph), sae.IID(on="east/west")]
    priors = {"bym2_sigma": sae.Prior("Gamma", alpha=1, beta=0.1, on="precision")}
    model = sae.GLMM(
        "y ~ x", data, area="area", exposure="exposure", effects=effects, priors=priors
    )
    return model.fit(seed=1)


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


def round_trip(value):
    arrays = []
    text = json.dumps(encode(value, lambda array: arrays.append(array) or len(arrays) - 1))
    return decode(json.loads(text), arrays.__getitem__)


def test_a_loaded_fit_gives_the_same_results(fit, path):
    loaded = sae.load(path)
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.diagnostics.to_dict() == fit.diagnostics.to_dict()
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    pd.testing.assert_frame_equal(loaded.estimates().to_frame(), fit.estimates().to_frame())
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())


def test_arviz_opens_the_file_and_the_draws_are_stored_once(fit, path):
    opened = arviz().from_netcdf(str(path))
    np.testing.assert_array_equal(opened.posterior["beta"], fit.idata.posterior["beta"])
    assert opened.log_likelihood["y"].shape == fit.idata.log_likelihood["y"].shape
    with h5py.File(path) as file:
        assert max(array.size for array in file["bayes_sae"].values()) < fit.posterior.n_draws * 16


def test_a_model_with_shapes_keeps_them(tmp_path):
    counties = sae.datasets.load("georgia")
    graph = sae.neighbours.contiguity(counties, area="AreaKey")
    model = sae.SpatialRegression("PctPov ~ PctRural", counties, area="AreaKey", graph=graph)
    fit = model.fit(method="ml")
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert loaded.model.data.crs == counties.crs
    assert loaded.model.data.geometry.geom_equals_exact(model.data.geometry, 0).all()
    pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())


def test_tables_of_every_column_type_survive():
    table = pd.DataFrame(
        {
            "text": ["NA", None, "رشت"],
            "mixed": pd.Series([1, "1", 2.5], dtype=object),
            "ordered": pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
            "nullable": pd.array([1, None, 2**60 + 1], dtype="Int64"),
            "flag": [True, False, True],
            "single": np.array([np.nan, np.inf, 0.1], dtype=np.float32),
            "day": pd.to_datetime(["2020-01-31", None, "2021-02-01"]),
            "date": [datetime.date(2020, 1, 31), None, datetime.date(1999, 2, 1)],
            "quarter": pd.PeriodIndex(["2020Q1", None, "2021Q4"], freq="Q"),
            "exact": [Decimal("1001"), Decimal("1.10"), b"01"],
            "arrow": pd.array([1, None, 3], dtype="int64[pyarrow]"),
            "band": pd.cut([20, np.nan, 80], [0, 40, 65, 100]),
            "interval": pd.arrays.IntervalArray.from_tuples([(0, 0.5), None, (1, np.inf)], "left"),
            "zoned": pd.to_datetime(["2020-01-31", None, "2021-07-01"]).tz_localize("Asia/Tehran"),
            "instant": pd.to_datetime([1, None, 2**60 + 1]),
            "span": pd.to_timedelta([1, None, 10**15 + 1]),
            "pairs": [("a", 1), ("b", 2), ("a", 1)],
            "keys": [uuid.UUID(int=7), Fraction(1, 3), datetime.time(9, 30)],
            "objects": [pd.Period("2020-03"), pd.Interval(0, 1), datetime.timedelta(days=2)],
            7: [1, 2, 3],
        }
    )
    table.index = pd.MultiIndex.from_arrays([["a", "a", "b"], [3, 1, 2]], names=["k", None])
    pd.testing.assert_frame_equal(round_trip(table), table)


@pytest.mark.parametrize(
    "values",
    [
        pd.arrays.SparseArray([0, 1, 0]),
        pd.array([Decimal("1.10")], pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.arrays.ArrowExtensionArray(pa.array(["b", "a", "b"]).dictionary_encode()),
        pd.array([datetime.date(2020, 1, 31)], "date32[pyarrow]"),
        pd.array([datetime.datetime(2020, 1, 31)], "timestamp[us][pyarrow]"),
        pd.array(["a", "b"], pd.ArrowDtype(pa.string())),
    ],
    ids=lambda values: str(values.dtype),
)
def test_rare_column_types_keep_their_values(values):
    assert round_trip(pd.Series(values)).tolist() == list(values)


def test_arguments_of_every_type_survive():
    days = np.array(["2020-01-31", "2021-02-01"], "datetime64[ns]")
    assert list(round_trip(days)) == list(pd.to_datetime(days))
    given = {"a": range(1, 9, 2), "b": {3, 4}, pd.Interval(0, 1): np.longdouble(0.5), "c": pd.NA}
    assert round_trip(given) == given
    assert list(round_trip(pd.Categorical(["x", "y"]))) == ["x", "y"]


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["north", "south"], pd.period_range("2020", periods=8)]),
        pd.interval_range(0, 16),
        pd.date_range("2020", periods=16, tz="UTC"),
        pd.timedelta_range("1D", periods=16),
        pd.CategoricalIndex([*"abcdefgh"] * 2),
        pd.Index([1, "a", None, 2.5] * 4),
    ],
    ids=lambda index: type(index).__name__,
)
def test_a_fit_is_saved_whatever_labels_its_rows_and_bands(index, tmp_path, monkeypatch):
    data = lattice_counts(4).set_axis(index)
    data["band"] = pd.cut(data["x"], 2)
    fit = sae.GLMM("y ~ band", data, area="area", exposure="exposure").fit("laplace", seed=1)
    monkeypatch.setenv("HOME", str(tmp_path))
    fit.save("~/fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    loaded = sae.load("~/fit.nc")
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), check_freq=False)


def test_every_model_effect_and_fit_has_a_stable_name():
    def concrete(base):
        found = {kind for child in base.__subclasses__() for kind in concrete(child)}
        own = base.__module__.startswith("bayes_sae.") and not inspect.isabstract(base)
        return found | {base} if own else found

    for module in pkgutil.walk_packages(models.__path__, "bayes_sae.models."):
        importlib.import_module(module.name)
    listed = {saved.imported() for saved in CLASSES.values()}
    assert concrete(Model) | concrete(Fit) | set(EFFECTS.values()) <= listed


@pytest.mark.parametrize("name", CLASSES)
def test_the_table_of_names_agrees_with_the_code(name):
    saved = CLASSES[name]
    kind = saved.imported()
    assert f"{kind.__module__}:{kind.__name__}" == f"bayes_sae.{saved.home}"
    if saved.fields is None:
        assert getattr(sae, name) is kind
    else:
        assert set(saved.attributes().values()) == set(inspect.signature(kind).parameters)


def test_a_file_names_no_module(path):
    with h5py.File(path) as file:
        manifest = file["bayes_sae/manifest"][()].tobytes().decode()
    assert "glmm.bayesian" in manifest
    assert not any(saved.home.partition(":")[0] in manifest for saved in CLASSES.values())


@pytest.mark.parametrize("name", ["census.source:Batch", "models.glmm.model:GLMM", "Survey"])
def test_a_file_can_build_nothing_outside_the_table(name):
    with pytest.raises(sae.SAEError, match="nothing that a fit can hold"):
        decode({"kind": "object", "parts": [name, {"kind": "dict", "parts": ["", ""]}]}, None)


def test_a_formula_in_a_file_cannot_run_code(fit):
    arrays = []
    text = json.dumps(encode(fit, lambda array: arrays.append(array) or len(arrays) - 1))
    with pytest.raises(sae.SAEError, match="print"):
        decode(json.loads(text.replace("y ~ x", "y ~ print(x)")), arrays.__getitem__)


def test_other_files_are_refused_by_cause(path, tmp_path):
    other = tmp_path / "other.nc"
    with pytest.raises(sae.SAEError, match="no file"):
        sae.load(other)
    other.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(sae.SAEError, match="damaged"):
        sae.load(other)
    other.write_bytes(path.read_bytes())
    with h5py.File(other, "r+") as file:
        file.attrs["bayes_sae_format"] = 99
    with pytest.raises(sae.SAEError, match="Upgrade"):
        sae.load(other)


def test_damage_anywhere_is_refused(path, tmp_path):
    whole, damaged = path.read_bytes(), tmp_path / "damaged.nc"
    # HDF5 never returns from reading a heap that has been zeroed.
    places = [0, whole.index(b"GCOL") + 16, *np.random.default_rng(0).integers(len(whole), size=8)]
    copies = [whole[:at] + bytes(512) + whole[at + 512 :] for at in places]
    places += [len(whole) - back for back in (1, 70, 90)]
    copies += [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    copies += [whole[:-1], whole[:-512] + bytes(512), whole + b"\n", b""]
    for copy in (copy for copy in copies if copy != whole):
        damaged.write_bytes(copy)
        with pytest.raises(sae.SAEError, match="damaged"):
            sae.load(damaged)


def _change_a_draw(file, other):
    file["posterior/beta"][0, 0, 0] += 1.0


def _link_out(file, other):
    file["bayes_sae/more"] = h5py.ExternalLink(str(other), "/bayes_sae/manifest")


def _store_outside(file, other):
    file["bayes_sae"].create_dataset("more", (8,), "u1", external=[(str(other), 0, 8)])


def _declare_terabytes(file, other):
    file["bayes_sae"].create_dataset("more", (2**40,), "f8", chunks=(1024,))


def _swap_terms(file, other):
    text = file["bayes_sae/manifest"][()].tobytes()
    text = text.replace(b'["Intercept", "x"', b'["x", "Intercept"')
    file["bayes_sae/manifest"][:] = np.frombuffer(text, np.uint8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_change_a_draw, "changed after it was saved"),
        (_link_out, "points elsewhere"),
        (_store_outside, "points elsewhere"),
        (_declare_terabytes, "100 times its size"),
        (_swap_terms, "fitted with the parameters 'x', 'Intercept'"),
    ],
)
def test_altered_files_are_refused(path, tmp_path, change, message):
    (altered := tmp_path / "altered.nc").write_bytes(path.read_bytes())
    with h5py.File(altered, "r+") as file:
        change(file, path)
    if change is not _change_a_draw:  # Anyone can seal a file again.
        body = altered.read_bytes()
        altered.write_bytes(body + b"bayes-sae sha256 " + hashlib.sha256(body).hexdigest().encode())
    with pytest.raises(sae.SAEError, match=message):
        sae.load(altered)


def test_a_failed_save_leaves_the_older_file(fit, path, monkeypatch):
    def interrupted(tree, scratch, **options):
        scratch.write_bytes(b"half")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr("xarray.DataTree.to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
