import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from bayes_sae.data.design import Design, formula_columns
from bayes_sae.data.formula import expand_dot
from bayes_sae.errors import DataError, LimitError, SpecificationError


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    columns = {name: rng.uniform(1, 5, 120) for name in ("y", "x", "z", "odd name")}
    return pd.DataFrame(columns).assign(
        g=rng.choice(["a", "b", "c"], 120), k=rng.choice([1, 2, 10], 120), area=range(100, 220)
    )


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + I(x / z) + np.log(z) + I(-x ** 2)",
        "0 + g + C(k)",
        "g * C(k) + x:g",
        "g:C(k)",
        "x + g - 1",
        "g / x",
        "(x + z + g) ** 2",
        "center(x) + scale(log(z))",
        "poly(x, 3) * g",
        "bs(x, df=5)",
        "`odd name` + log(`odd name`)",
    ],
)
def test_matches_formulaic(table, terms):
    design = Design(f"y ~ {terms}", table)
    expected = formulaic.model_matrix(terms, table)
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design.matrix, expected, atol=1e-12)
    again = pickle.loads(pickle.dumps(design)).build(table.iloc[5:8])
    np.testing.assert_allclose(again, design.matrix[5:8], atol=1e-12)


def test_natural_spline_keeps_its_knots(table):
    design = Design("y ~ cr(x, df=4)", table)
    expected = formulaic.model_matrix("cr(x, df=4, constraints='center')", table)
    np.testing.assert_allclose(design.build(table[:3]), expected[:3], atol=1e-12)


@pytest.mark.parametrize("kind", [float, str, "category"])
def test_levels_ignore_type_and_order(table, kind):
    formula = "y ~ C(k, reference=2) + I(k == 10):x"
    design = Design(formula, table)
    other = table.astype({"k": kind})[::-1]
    assert design.names[1:3] == ["C(k, reference=2)[T.1]", "C(k, reference=2)[T.10]"]
    assert Design(formula, other).names == design.names
    np.testing.assert_array_equal(design.build(other)[::-1], design.matrix)


def test_responses(table):
    table.loc[3, "y"] = np.nan
    assert Design("~ x", table).response is None
    assert Design("y + z ~ x", table).response.shape == (120, 2)
    np.testing.assert_array_equal(
        Design("I(y < 3) ~ x", table).response, (table.y < 3).astype(float).where(table.y.notna())
    )
    assert formula_columns("y ~ log(x / z) + g", table) == ["y", "x", "z", "g"]


@pytest.mark.parametrize(
    "term",
    [
        "I(x.real)", "I(x[0])", "I((lambda: 1)())", "I([v for v in x])", "I(__name__)", "{x + 1}",
        "print(x)", "np.load(x)", "I(f'{x}')", "I((v := x))", "log(*x)", "log(x, out=x)",
        "poly(x, **z)", "I(x ** 1000)", "I('a' * 9)", "poly(x, 99)", "bs(x, df=100000)", "x^2",
        "I(x ^ 2)", "(x + z) ** 99", "(1 | g)", ".", "x z", "log(", "2:x", "I(C(g) + 1)", "y",
    ],
)  # fmt: skip
def test_refuses_all_but_the_listed_syntax(table, term):
    with pytest.raises(SpecificationError):
        Design(f"y ~ {term}", table)


def test_limits(table):
    with pytest.raises(LimitError, match="expands"):
        Design("y ~ " + "*".join(f"v{i}" for i in range(40)), table)
    with pytest.raises(LimitError, match="looks like an id"):
        Design("y ~ C(area)", table)
    with pytest.raises(SpecificationError, match="left of"):
        Design("y - z ~ x", table)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + z + g + I(x - 2 * z)", r"'I\(x - 2 \* z\)' is a linear combination of 'x', 'z'\."),
        ("x + gap", r"'gap' is missing in 1 row \(7\), of area 107"),
        ("log(k - 1)", "infinite or undefined"),
        ("I(log(k - 2) > 0)", "infinite or undefined"),
        ("X", "Did you mean 'x'"),
        ("stray", r"not a number \('n\.d\.'\)"),
        ("unseen", "zero in every row with a response"),
    ],
)
def test_bad_covariates_are_named(table, terms, message):
    table["gap"] = table.z.mask(table.index == 7)
    table["stray"] = table.z.round().add(0.5).astype(str).mask(table.index == 7, "n.d.")
    table["unseen"] = table.g.mask(table.index == 0, "d")
    table.loc[0, "y"] = np.nan
    with pytest.raises(DataError, match=message):
        Design(f"y ~ {terms}", table, area="area")


def test_census_faults_are_named(table):
    design = Design("y ~ g + bs(x, df=4)", table)
    with pytest.raises(DataError, match=r"'g' in the census .* 'A'.*case"):
        design.build(table.assign(g="A"))
    with pytest.raises(DataError, match="In the census: Column 'x' is missing"):
        design.build(table.assign(x=np.nan))
    with pytest.raises(DataError, match="upper_bound"):
        design.build(table.assign(x=9.0))


@pytest.mark.parametrize(
    "values",
    [["1.5", "(2)", "(3)"], ["1", "2-", "3-"], ["12%", "15%", "9 %"], ["$1,200", "$9", "$4"]],
)
def test_decorated_numbers_never_become_categories(values):
    with pytest.raises(DataError, match=r"'x' holds text that is not a number.*write C\(x\)"):
        Design("~ x", pd.DataFrame({"x": values * 4}))


@pytest.mark.parametrize("values", [["0-14", "15-64", "65+"], ["(0,5]", "(5,9]", "(9,99]"]])
def test_bands_are_categories(values):
    assert len(Design("~ x", pd.DataFrame({"x": values * 4})).names) == 3


@pytest.mark.parametrize(
    ("formula", "written"),
    [
        ("y ~ .", "y ~ a + `b c` + `class`"),
        ("log(y) ~ . - a + I(a * 1.5)", "log(y) ~ a + `b c` + `class` - a + I(a * 1.5)"),
        ("y ~ a:.", "y ~ a:(a + `b c` + `class`)"),
        ("y ~ a - .", "y ~ a - (a + `b c` + `class`)"),
        ("y ~ `a . b` + np.log(a) + I(a > .5)", "y ~ `a . b` + np.log(a) + I(a > .5)"),
    ],
)
def test_a_dot_stands_for_the_columns_without_another_job(formula, written):
    assert expand_dot(formula, ["area", "y", "a", "b c", "class"], ["area"]) == written


@pytest.mark.parametrize("spline", ["bs", "cr"])
def test_the_order_of_knots_changes_nothing(spline):
    table = pd.DataFrame({"x": np.linspace(0, 10, 40)})
    first, second = (Design(f"~ {spline}(x, knots={k})", table) for k in ([7, 3, 5], [3, 5, 7]))
    np.testing.assert_array_equal(first.matrix, second.matrix)


def test_offsets_add_up_and_take_no_coefficient():
    table = pd.DataFrame({"a": [1.0, 2, 4], "b": [0.0, 5, 1], "y": [1, 2, 2]})
    design = Design("y ~ offset(log(a)) + b + offset(2 * b)", table, offsets=True)
    assert design.names == ["Intercept", "b"]
    np.testing.assert_allclose(design.offset(table[::-1]), (np.log(table.a) + 2 * table.b)[::-1])
    with pytest.raises(SpecificationError, match="main formula"):
        Design("~ offset(a)", table)
    with pytest.raises(SpecificationError, match="term of its own"):
        Design("y ~ offset(a):b", table, offsets=True)


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int8"])
def test_products_of_narrow_whole_numbers_do_not_overflow(kind):
    wide = pd.DataFrame(np.random.default_rng(0).integers(50, 127, (20, 2)), columns=["a", "b"])
    built = Design("~ a * b", wide).build(wide.astype(kind))
    np.testing.assert_array_equal(built[:, 3], wide["a"] * wide["b"])
