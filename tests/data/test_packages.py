"""Files of Stata, SPSS, SAS and old Excel: labels, dates and limits."""

import datetime

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import shapely
import xlwt
from pandas.testing import assert_frame_equal

from bayes_sae.data.reading import excel, packages, read_table, stream_table
from bayes_sae.errors import DataError, DataWarning, LimitError

TABLE = pd.DataFrame({"AREA": ["01001", "01003", "02010"], "Y": [5.573, np.nan, 7]})
MOMENT = datetime.datetime(2021, 3, 4, 13, 30, 15)
DAY = pd.Timestamp(MOMENT.date())


def write_xls(rows, path, formats=()):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for r, row in enumerate(rows):
        for c, value in enumerate(row):
            if not pd.isna(value):
                sheet.write(
                    r, c, value, xlwt.easyxf(num_format_str=dict(formats).get(c, "General"))
                )
    book.add_sheet("Notes").write(0, 0, "Synthetic data")
    book.save(str(path))


def write_xlsx(rows, path, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, shape in dict(formats).items():
        for cell in list(book.active.columns)[column]:
            cell.number_format = shape
    book.save(path)


def write_sas(table, path, **options):
    if not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("this pyreadstat cannot write SAS data sets")
    pyreadstat.write_sas7bdat(table, str(path), **options)


WRITERS = {
    "sas7bdat": write_sas,
    "xpt": lambda table, path, **options: pyreadstat.write_xport(table, str(path), **options),
    "por": lambda table, path, **options: pyreadstat.write_por(table, str(path), **options),
    "sav": lambda table, path, **options: pyreadstat.write_sav(table, str(path), **options),
    "xls": lambda table, path: write_xls([["A title"], [], table, *table.to_numpy()], path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_round_trip_and_damage(tmp_path, monkeypatch, suffix):
    WRITERS[suffix](TABLE, path := tmp_path / f"table.{suffix}")
    assert_frame_equal(read_table(path), TABLE)
    monkeypatch.setattr(packages, "BLOCK_VALUES", 2)
    for columns in (["Y", "AREA"], ["Y"]):
        assert_frame_equal(pd.concat(stream_table(path, columns, batch_rows=9)), TABLE[columns])
    WRITERS[suffix](pd.concat([TABLE] * 400), path)
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) * 2 // 3 // 80 * 80 + 3], b"a,b\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=r"(export|Copy) it again"):
            read_table(path)


@pytest.mark.parametrize("suffix", ["sas7bdat", "xpt", "por", "xls"])
def test_limits_are_checked_before_reading(tmp_path, monkeypatch, suffix):
    WRITERS[suffix](pd.concat([TABLE] * 400), path := tmp_path / f"table.{suffix}")
    monkeypatch.setattr(packages, "MAX_VALUES", 2_000)
    monkeypatch.setattr(packages, "MAX_PORTABLE_BYTES", 2_000)
    monkeypatch.setattr(excel, "MAX_OLD_BYTES", 2_000)
    with pytest.raises(LimitError):
        read_table(path)
    if suffix in ("sas7bdat", "xpt"):
        assert len(read_table(path, columns=["y"])) == 1_200
        assert sum(map(len, stream_table(path, None, batch_rows=500))) == 1_200


def test_files_that_only_look_readable(tmp_path):
    WRITERS["xpt"](TABLE, path := tmp_path / "table.xpt")
    one = path.read_bytes()
    for content, cause in [(one + one[240:], "several data sets"), (b"**COMPRESSED** ", "CPORT")]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=cause):
            read_table(path)
    (tmp_path / "page.xls").write_text("<html>\t<table></table></html>")
    with pytest.raises(DataError, match="web page"):
        read_table(tmp_path / "page.xls")


@pytest.mark.parametrize("suffix", ["sav", "por", "xpt", "sas7bdat"])
def test_dates_and_times_of_spss_and_sas(tmp_path, suffix):
    spss = suffix in ("sav", "por")
    epoch = datetime.datetime(1582, 10, 14) if spss else datetime.datetime(1960, 1, 1)
    seconds = (MOMENT - epoch).total_seconds()
    days = seconds // 86_400 * (86_400 if spss else 1)
    numbers = {"D": days, "M": days, "DT": seconds, "T": 48_615, "LONG": 30 * 3600, "N": 12}
    formats = ["ADATE10", "MOYR8"] if spss else ["DDMMYYP10.", "MONYY7."]
    formats += ["DATETIME20", "TIME8", "TIME8", "F8.2"]
    table = pd.DataFrame([numbers, {}], dtype=float).assign(ID=["a", "b"])
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](table, path, variable_format=dict(zip(numbers, formats, strict=True)))
    found = read_table(path).drop(columns="ID")
    assert found.iloc[0].tolist() == [DAY, DAY, MOMENT, MOMENT.time(), pd.Timedelta(hours=30), 12]
    assert found.iloc[1].isna().all()
    assert found["D"].dtype.kind == "M"


def test_dates_of_stata(tmp_path):
    path = tmp_path / "table.dta"
    table = pd.DataFrame({"d": [DAY], "t": [MOMENT]})
    table.to_stata(path, write_index=False, convert_dates={"d": "td", "t": "tc"})
    plain = path.read_bytes()
    for content in (plain, plain.replace(b"%td\0", b"%-td").replace(b"%tc", b"%tC")):
        path.write_bytes(content)
        assert read_table(path).iloc[0].tolist() == [DAY, MOMENT]


@pytest.mark.parametrize(("suffix", "write"), [("xls", write_xls), ("xlsx", write_xlsx)])
def test_cells_of_workbooks(tmp_path, suffix, write):
    rows = [["id", "when", "at", "ok"], [1001, MOMENT, MOMENT.time(), True], [7, "n/a", "", False]]
    write(rows, path := tmp_path / f"t.{suffix}", {0: "00000", 1: "dd/mm/yyyy hh:mm", 2: "hh:mm"})
    other = path.rename(path.with_suffix(".xlsx" if suffix == "xls" else ".xls"))
    found = read_table(other)  # The content decides, whichever of the two endings it has.
    assert found.iloc[0].tolist() == ["01001", MOMENT, MOMENT.time(), True]
    assert found["when"].dtype.kind == "M"
    assert found.iloc[1].isna().tolist() == [False, True, True, False]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    table = pd.DataFrame({"area": [3, 2, 1, 4], "poor": [0, 1, 8, 0], "text": list("abcd")})
    labels = {"area": {1: "Central", 2: "North", 3: "Central"}, "poor": {0: "no", 1: "yes", 8: "?"}}
    path = tmp_path / f"table.{suffix}"
    if suffix == "dta":
        table.to_stata(
            path, write_index=False, value_labels=labels, version=118, convert_strl=["text"]
        )
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    with pytest.warns(DataWarning, match="share a label: 'Central'"):
        found = read_table(path, labels=["AREA"])
    assert found["area"].tolist() == ["Central (3)", "North", "Central (1)", 4]
    assert found[["poor", "text"]].to_dict("list") == table[["poor", "text"]].to_dict("list")
    for missing in ("?", 8):
        poor = read_table(path, labels="poor", missing={"poor": missing})["poor"]
        assert poor.cat.categories.tolist() == ["no", "yes"]
        assert poor.cat.codes.tolist() == [0, 1, -1, 0]
    with pytest.raises(DataError, match=r"no value labels for 'text'.*'area', 'poor'"):
        read_table(path, labels=["text"])


def test_sas_labels_need_their_catalogue(tmp_path):
    WRITERS["xpt"](TABLE, tmp_path / "table.xpt")
    with pytest.raises(DataError, match=r"table\.sas7bcat"):
        read_table(tmp_path / "table.xpt", labels=True)


def test_consecutive_ids_in_a_parquet_index(tmp_path, monkeypatch):
    table = pd.DataFrame({"y": [3, 4, 5]}, pd.RangeIndex(10, 16, 2, name="area"))
    table.to_parquet(path := tmp_path / "table.parquet.gzip")
    assert_frame_equal(read_table(path), table.reset_index(), check_like=True)
    monkeypatch.setattr(packages.typed, "BLOCK_ROWS", 2)
    assert pd.concat(stream_table(path, ["area"], batch_rows=9))["area"].tolist() == [10, 12, 14]


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_maps_in_folders_with_odd_names(tmp_path, suffix):
    (tmp_path / "maps").mkdir()
    shapes = geopandas.GeoDataFrame(TABLE, geometry=[shapely.Point(0, 1)] * 3, crs=4326)
    shapes.to_file(tmp_path / "maps" / f"v1.2.{suffix}")
    found = read_table((tmp_path / "maps").rename(tmp_path / "done! #2?") / f"v1.2.{suffix}")
    assert found["AREA"].tolist() == TABLE["AREA"].tolist()
    assert found.crs.to_epsg() == 4326
