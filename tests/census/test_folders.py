"""A census in several files."""

import pandas as pd
import pytest

from bayes_sae.census import source
from bayes_sae.census.source import Source
from bayes_sae.data.reading import delimited
from bayes_sae.errors import DataError, DataWarning

PART = pd.DataFrame({"area": [1, 2], "x": [0.5, 1.5]})


def rows(census, columns=("area", "x"), **options):
    parts = Source(census, options=options).parts(columns)
    return pd.concat([batch.table for part in parts for batch in part], ignore_index=True)


def test_parts_are_found_by_content_and_through_links(tmp_path):
    census, elsewhere = tmp_path / "census", tmp_path / "elsewhere"
    for folder in (census / "zone=1", elsewhere):
        folder.mkdir(parents=True)
    for name in ("a.parquet", "b.parq", "000_0"):
        PART.to_parquet(census / "zone=1" / name)
    for name in ("_SUCCESS", ".a.parquet.crc", "README.txt"):
        (census / name).write_text("x")
    PART.to_parquet(elsewhere / "a.parquet")
    (census / "zone=2").symlink_to(elsewhere)
    assert rows(census, ["zone"])["zone"].tolist() == [1] * 6 + [2] * 2
    for target, cause in [(elsewhere, "twice"), (census, "circle"), (tmp_path / "no", "not there")]:
        (census / "zone=3").symlink_to(target)
        with pytest.raises(DataError, match=cause):
            rows(census)
        (census / "zone=3").unlink()


@pytest.mark.parametrize("name", ["b.txt", "b.csv.bz2", "b", "_b.csv", ".old/b.csv", "b.xlsx"])
def test_a_file_that_is_not_read_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    for each in ("a.csv", name):
        (tmp_path / each).write_text(PART.to_csv(index=False))
    with pytest.warns(DataWarning, match=f"will not be read: '{name}'"):
        assert len(rows(tmp_path)) == 2


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_an_id_has_one_type_in_all_files(tmp_path, monkeypatch, names):
    (tmp_path / f"{names[0]}.csv").write_text("area,x\n1.10,1\n1.2,2\n")
    (tmp_path / f"{names[1]}.csv").write_text("area,x\n" + "1.10,3\n" * 20 + "3A,4\n")
    assert set(rows(tmp_path)["area"]) == {"1.10", "1.2", "3A"}
    monkeypatch.setattr(source, "_GLANCE", 20)
    monkeypatch.setattr(delimited, "BLOCK", 20)
    with pytest.raises(DataError, match=r"'3A'.*text=\['area'\]"):
        rows(tmp_path)
    assert set(rows(tmp_path, text=["area"])["area"]) == {"1.10", "1.2", "3A"}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_codes_names_and_columns(tmp_path, suffix):
    table = pd.DataFrame({"X": [3, 9999, 5, 8], "n": 9999}, pd.RangeIndex(1, 5, name="code"))
    (tmp_path / "zone=1").mkdir()
    getattr(table, f"to_{suffix}")(tmp_path / "zone=1" / f"a.{suffix}")
    own = {source.OWN_NAMES: {"area": "code"}}
    with pytest.warns(DataWarning, match="'x' holds 9999"):
        rows(tmp_path, **own)
    found = rows(tmp_path, ["area", "code", "x", "n"], missing={"x": [9999]}, **own)
    assert found.fillna(0).to_numpy()[1].tolist() == [2, 2, 0, 9999]
    present = Source(tmp_path, options=own).present(["x", "y", "zone", "area"])
    assert present == ["x", "zone", "area"]
