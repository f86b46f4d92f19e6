import numpy as np
import pandas as pd
import pytest

from bayes_sae.data.columns import canonical_rows, domains, numbers
from bayes_sae.data.ids import id_codes, id_keys, match_ids, require_unique, sorted_ids
from bayes_sae.errors import DataError

PERSIAN = str.maketrans("0123456789", "۰۱۲۳۴۵۶۷۸۹")
SPELLINGS = [int, float, str, " {} ".format, "{}.0".format, lambda n: str(n).translate(PERSIAN)]


def test_keys():
    values = [1, 1.0, "1", " 1 ", "01001", "NA", "1.10", 2.5, "Zu\u0308rich", 2**60 + 1]
    keys = ["1", "1", "1", "1", "01001", "NA", "1.10", "2.5", "Zürich", str(2**60 + 1)]
    assert id_keys(values).tolist() == keys


@pytest.mark.parametrize("seed", range(10))
def test_matching_ignores_spelling_and_order(seed):
    rng = np.random.default_rng(seed)
    known = rng.choice(5000, 60, replace=False)
    positions = rng.integers(60, size=300)

    def spelt(ids):
        return [SPELLINGS[rng.integers(len(SPELLINGS))](n) for n in ids]

    ids = spelt(known[positions])
    np.testing.assert_array_equal(match_ids(ids, spelt(known)), positions)
    assert id_keys(sorted_ids(ids)).tolist() == [str(n) for n in np.unique(known[positions])]
    assert sorted_ids(ids[::-1]).equals(sorted_ids(ids))


@pytest.mark.parametrize(
    ("ids", "known", "hint"),
    [
        ([1001], ["01001"], "leading zeros"),
        (["RASHT"], ["Rasht"], "case"),
        (["O’Brien"], ["O'Brien"], "punctuation"),
        (["گيلان"], ["گیلان"], "letter forms"),
    ],
)
def test_near_misses_are_pointed_out_but_never_matched(ids, known, hint):
    assert match_ids(ids, known, missing_ok=True).tolist() == [-1]
    with pytest.raises(DataError, match=hint):
        match_ids(ids, known)


def test_bad_ids():
    with pytest.raises(DataError, match="missing in 2 rows: 7, 9"):
        id_keys(pd.Series([None, "a", " "], index=[7, 8, 9]))
    with pytest.raises(DataError, match="may have merged"):
        id_keys(np.array([123456789], dtype="float32"))
    with pytest.raises(DataError, match="more than once in the map: '1'"):
        require_unique([1, "1", 2], what="the map")


@pytest.mark.parametrize("seed", range(5))
def test_row_order_and_domains(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.integers(1, 14, (200, 3)), columns=["a", "b", "y"])
    other = table.sample(frac=1, random_state=seed).astype({"a": str, "b": "category"})
    rows = canonical_rows(other, ["a"], ["b", "y"])
    np.testing.assert_array_equal(rows.astype(int), table.sort_values(["a", "b", "y"]))
    keys, codes = domains(other, ["a", "b"])
    np.testing.assert_array_equal(codes, table.groupby(["a", "b"]).ngroup()[other.index])
    np.testing.assert_array_equal(keys.iloc[codes].astype(int), other[["a", "b"]].astype(int))


@pytest.mark.parametrize(
    ("value", "problem"),
    [(-1, "negative"), (1.5, "fractional"), (None, "missing"), (np.inf, "infinite"), ("x", "text")],
)
def test_bad_counts_name_the_column_and_area(value, problem):
    table = pd.DataFrame({"area": ["a", "b"], "y": [1, value]})
    with pytest.raises(DataError, match=f"'y'.*{problem}.*area 'b'"):
        numbers(table, "y", area="area", minimum=0, whole=True)


@pytest.mark.parametrize("kind", ["int8", "Int64", "category", float])
def test_whole_numbers_sort_as_their_text_does(kind):
    values = pd.Series(np.random.default_rng(0).integers(-120, 120, 300))
    codes, ids = id_codes(values.astype(kind))
    np.testing.assert_array_equal(codes, id_codes(values.astype(str))[0])
    assert ids[codes].tolist() == values.tolist()
