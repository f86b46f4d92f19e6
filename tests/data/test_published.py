"""Tables as agencies publish them: totals, notes, second headers, codes and marks."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_sae as sae
from bayes_sae.data.reading import delimited, read_table, stream_table
from bayes_sae.data.reading.codes import suspects
from bayes_sae.errors import DataError, DataWarning, SpecificationError
from bayes_sae.models.glmm.censoring import read_ranges

HEAD = "district,cases,residents\n"
NORTH, SOUTH = "Alder,4,1210\nBirch,19,2305\n", "Cedar,8,1422\nDamson,33,2618\n"
BODY = NORTH + SOUTH
CLEAN = pd.DataFrame(
    {
        "district": ["Alder", "Birch", "Cedar", "Damson"],
        "cases": [4, 19, 8, 33],
        "residents": [1210, 2305, 1422, 2618],
    }
)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return read_table(tmp_path / name, **options)

    return save_and_read


@pytest.mark.parametrize(
    "rows",
    [
        BODY + "Total,64,7555\n",
        "ALL DISTRICTS,64,7555\n" + BODY,
        NORTH + "Province total,64,7556\n" + SOUTH,
        BODY + "جمع کل,۶۴,۷۵۵۵\n",
        NORTH + "Total north,23,3515\n" + SOUTH + "Total south,41,4040\nGrand total,64,7555\n",
    ],
)
def test_totals_that_add_up_are_left_out(read, rows):
    with pytest.warns(DataWarning, match="of totals.*left out"):
        assert_frame_equal(read(HEAD + rows), CLEAN)
    assert_frame_equal(read(HEAD + rows, totals="drop"), CLEAN)
    assert len(read(HEAD + rows, totals="keep")) == rows.count("\n")


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (BODY + "Arcadia,64,7555\n", "Arcadia"),
        ("Total,70,9000\n" + BODY, "Total"),
        (BODY + "National average,16,1889\n", "National average"),
        ("Arcadia,64,7555\nNorth,23,3515\n" + NORTH + "South,41,4040\n" + SOUTH, "North"),
        (NORTH + "North,23,3515\n" + SOUTH + "South,41,4040\n", "South"),
    ],
)
def test_doubtful_totals_are_kept_and_named(read, rows, named):
    with pytest.warns(DataWarning, match=f"{named}.*totals='drop'"):
        assert len(read(HEAD + rows)) == rows.count("\n")
    assert_frame_equal(read(HEAD + rows, totals="drop"), CLEAN)


def test_total_as_a_category_stays_for_users_to_select(read):
    text = "area,sex,n\n1,Total,12\n1,M,5\n1,F,7\n2,Total,30\n2,M,10\n2,F,20\n"
    with pytest.warns(DataWarning, match="count twice"):
        assert len(read(text)) == 6
    assert read(text, totals="drop")["n"].tolist() == [5, 7, 10, 20]


def test_a_total_leaves_no_trace_in_the_ids_and_is_found_in_any_format(read, tmp_path):
    text = "area,n\n1,5\n2,7\n3,1\nTotal,13\n"
    assert read(text, totals="drop")["area"].tolist() == [1, 2, 3]
    assert read(text, totals="drop", columns=["n"])["n"].tolist() == [5, 7, 1]
    whole = read(text, footer=0)
    whole.to_stata(tmp_path / "t.dta", write_index=False)
    whole.to_parquet(tmp_path / "t.parquet")
    whole.to_excel(tmp_path / "t.xlsx", index=False)
    for suffix in ("dta", "parquet", "xlsx"):
        with pytest.warns(DataWarning, match="'Total'"):
            assert read_table(tmp_path / f"t.{suffix}")["n"].tolist() == [5, 7, 1]


def test_totals_and_notes_in_a_streamed_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 300)
    path = tmp_path / "table.csv"
    path.write_text(HEAD + BODY * 30 + "Subtotal,1920,226650\n" + BODY * 30 + "* Synthetic\n")
    with pytest.warns(DataWarning, match="Synthetic"), pytest.warns(DataWarning, match="Subtotal"):
        list(stream_table(path, ["cases"], batch_rows=50))
    batches = stream_table(path, ["cases"], batch_rows=50, totals="drop", footer=1)
    assert sum(batch["cases"].sum() for batch in batches) == 60 * 64


@pytest.mark.parametrize(
    "notes",
    [
        "† Rounded,,\n",
        "\nSource: Ministry of Health, 2023\n(1) Residents only\n",
        "Counts below five are hidden, as the annex explains\n",
        "Data as of March 2024\n",
        '"Note: a cell of\ntwo lines",,\n',
        "Special value,,\n:,not available,\n",
    ],
)
def test_notes_are_left_out(read, notes):
    lines = len(notes.strip().splitlines())
    with pytest.warns(DataWarning, match=f"left out. Confirm with footer={lines}"):
        assert_frame_equal(read(HEAD + BODY + notes), CLEAN)
    assert_frame_equal(read(HEAD + BODY + notes, footer=lines), CLEAN)


def test_an_area_without_figures_is_not_a_note(read):
    assert read(HEAD + BODY + "Elder Vale,,\n")["district"].iloc[-1] == "Elder Vale"
    for name in ("Isle of Saint Mary", "e Estimated"):
        with pytest.warns(DataWarning, match="was kept.*footer=1"):
            assert read(HEAD + BODY + f"{name},,\n")["district"].iloc[-1] == name
    with pytest.raises(DataError, match=r"Line 6 .* 1 field"):
        read(HEAD + BODY + "Eld")


@pytest.mark.parametrize("name", ["export.txt", "export.xls"])
def test_long_notes_below_a_short_tab_separated_export(read, name):
    rows = "".join(f"\t{row}\n" for row in (HEAD + BODY).replace(",", "\t").splitlines())
    text = f'"Notes"{rows}"---"\n' + '"Grouped by district, sex, and year"\n' * 70
    assert_frame_equal(read(text, name).drop(columns="Notes"), CLEAN)


def test_second_header_rows(read):
    assert_frame_equal(read(HEAD + "#adm2+name,#affected,#population\n" + BODY), CLEAN)
    bureau = "GEO_ID,B01_001E\nGeography,Estimate!!Total\n0400000US01,50\n0400000US02,7\n"
    assert read(bureau)["B01_001E"].tolist() == [50, 7]
    labelled = HEAD + "Name,New diagnoses,People in 2020\n" + BODY
    with pytest.warns(DataWarning, match=r"second header row. Confirm with header=\[1, 2\]"):
        assert_frame_equal(read(labelled), CLEAN)
    assert_frame_equal(read(labelled, header=[1, 2]), CLEAN)
    assert len(read(labelled, header=1)) == 5
    grouped = read("area,Cases,,People,\n,men,women,men,women\nA,1,2,30,40\n", header=[1, 2])
    assert list(grouped) == ["area", "Cases men", "Cases women", "People men", "People women"]


def test_a_first_row_without_figures_is_data(read):
    assert len(read(HEAD + "Aspen,Suppressed,n/a\n" + BODY)) == 5
    assert len(read(HEAD + "Aspen,refused,absent\n" + BODY, missing=["refused", "absent"])) == 5
    with pytest.warns(DataWarning, match="kept as data"):
        assert len(read(HEAD + "Aspen,unknown,unknown\n" + BODY)) == 5


@pytest.mark.parametrize(
    ("usual", "codes"),
    [
        (range(-600, 600, 25), [9996, 9998]),
        (range(20_000, 90_000, 7_000), [-666666666, -222222222]),
        ([51_000], [-999999999]),
        (range(18), [98, 99]),
        (np.float32([61.5, 80.2, 72.4]), [999.9]),
        ([1, 2] * 15, [9]),
        (range(0, 3000, 100), [-9, -8, -1]),
        (np.linspace(-3, 3, 12), [-999]),
        (range(100, 9_000_000, 100_000), [9999999]),
        ([*range(0, 98), 99], [999]),
    ],
)
def test_missing_codes_are_named_and_the_advice_blanks_them(tmp_path, usual, codes):
    usual = np.asarray(usual)
    values = np.r_[usual, np.array(codes * 3).astype(usual.dtype)]
    pd.DataFrame({"y": values}).to_parquet(path := tmp_path / "table.parquet")
    with pytest.warns(DataWarning, match="codes for a missing value") as caught:
        assert read_table(path)["y"].count() == len(values)
    assert f"missing={ {'y': codes} }" in str(caught[0].message)
    assert read_table(path, missing={"y": codes})["y"].dropna().tolist() == usual.tolist()
    assert read_table(path, missing={"y": []})["y"].count() == len(values)


def test_real_values_are_seldom_taken_for_codes():
    rng = np.random.default_rng(0)
    draws = [
        lambda n: rng.poisson(rng.gamma(2, 10, n)),
        lambda n: rng.lognormal(5, 1, n).round(),
        lambda n: rng.normal(0, 5, n).round(),
        lambda n: rng.integers(0, 100, n),
        lambda n: rng.integers(-1, 2, n),
    ]
    alarms = [bool(suspects(pd.Series(d(n)))) for d in draws for n in (8, 30, 300) * 60]
    assert np.mean(alarms) < 0.005


def test_missing_values_by_column(read):
    text = "area,Income,people\n1,120,9999\n2,9999,refused\n3,80,7\n"
    table = read(text, missing={"income": 9999, "people": [], "*": ["refused"]})
    assert table.isna().to_numpy().tolist() == [[0, 0, 0], [0, 1, 1], [0, 0, 0]]
    with pytest.raises(DataError, match=r"'incom'.*missing=.*'Income'"):
        read(text, missing={"incom": [9999]})
    assert read("x,X\n5,5\n", missing={"X": [5]}).isna().to_numpy().tolist() == [[0, 1]]


def test_a_dash_is_zero_or_missing_as_the_user_says(read):
    text = "area,kind,cases,rate\nA,-,–,–\nB,big,3,0.5\n"
    with pytest.warns(DataWarning, match=r"'cases', 'rate'.*zero=\['–'\]"):
        assert read(text, text="kind")["cases"].isna().tolist() == [True, False]
    table = read(text, text="kind", zero={"cases": "–"}, missing={"rate": "–"})
    assert table["cases"].tolist() == [0, 3]
    assert table["rate"].isna().tolist() == [True, False]
    assert read("area,y\nA,:\nB,2\n")["y"].isna().tolist() == [True, False]


def test_columns_that_share_a_name(read):
    text = "area,y,flag,x,flag\nA,1,p,2,e\n"
    with pytest.warns(DataWarning, match="'flag_3', 'flag_5'"):
        assert list(read(text)) == ["area", "y", "flag_3", "x", "flag_5"]
    assert read(text, columns=["x", "flag_5"]).to_numpy().tolist() == [[2, "e"]]
    with pytest.raises(DataError, match=r"More than one.*'flag_3'"):
        read(text, columns=["FLAG"])


@pytest.mark.parametrize(
    "options", [{"totals": True}, {"header": [2, 1]}, {"labels": ["cases"]}, {"labels": {"a": 1}}]
)
def test_senseless_options(read, options):
    with pytest.raises(SpecificationError, match=next(iter(options))):
        read(HEAD + BODY, **options)


@pytest.mark.parametrize("twin", ["BIRCH", "Bir ch", "Birch.", "Ｂirch", "007"])
def test_two_spellings_of_an_id_are_pointed_out(twin):
    homes = pd.DataFrame({"area": ["Birch", "7", twin] * 4, "y": range(12), "w": 1.0})
    with pytest.warns(DataWarning, match=f"differ only in case.*'{twin}'"):
        assert len(sae.Survey(homes, weights="w").direct("y", by="area").to_frame()) == 3


def fay_herriot(cells, formula="y ~ rooms"):
    rooms = [*cells, *map(str, np.arange(40 - len(cells)) % 4 + 1)]
    table = pd.DataFrame({"area": range(40), "y": np.sin(range(40)), "v": 0.1, "rooms": rooms})
    return sae.FayHerriot(formula, table, area="area", variance="v")


def test_a_mark_does_not_silently_turn_a_covariate_into_categories():
    for mark in (":", "Suppressed", "[c]", "*"):
        with pytest.raises(DataError, match=r"'rooms' holds text.*C\(rooms\)"):
            fay_herriot([mark])
    with pytest.warns(DataWarning, match="'rooms' holds numbers, but also 'refused'"):
        fay_herriot(["refused"])
    fay_herriot(["refused"], "y ~ C(rooms)")
    fay_herriot(["5+"])


def test_withheld_counts_are_censored_not_missing(read):
    def ranges(mark, censored=None, last="10", **options):
        table = read(f"area,y\n1,12\n2,{mark}\n3,{last}\n", **options)
        found = read_ranges(table, "y", "area", censored)
        return np.nan_to_num([found.lowest, found.highest], nan=-1).T.tolist()

    with pytest.raises(DataError, match=r"'Suppressed'.*censored=\(0, 9\)"):
        ranges("Suppressed")
    with pytest.raises(DataError, match=r"'geheim'.*missing=.*censored="):
        ranges("geheim")
    right = [[12, 12], [0, 9], [10, 10]]
    assert ranges("Suppressed", (0, 9)) == ranges("geheim", (0, 9), missing="geheim") == right
    assert ranges("*", (0, 9), last="") == [[12, 12], [0, 9], [-1, -1]]


def test_grouped_counts_beside_hidden_ones(read):
    assert read("area;y\nA;<5\nB;1.000\n", thousands=".")["y"].tolist() == ["<5", "1000"]
    with pytest.warns(DataWarning, match="decimal="):
        read("area;y\nA;<5\nB;1.000\n")
