"""The command line, as a user meets it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.cli.commands import STARTERS

MODELS = sorted(Path(__file__).parents[2].glob("models/*.toml"))


def edit(old, new, to="model.toml"):
    text = Path("model.toml").read_text()
    assert old in text
    Path(to).write_text(text.replace(old, new))


def test_a_run_gives_what_the_library_gives(project, command):
    status, said = command("run", "model.toml", "--out", "results")
    assert status == 0
    assert "16 estimates" in said
    effect = sae.BYM2(sae.neighbours.from_edges("edges.csv"))
    data = sae.read_table("counts.csv")
    fit = sae.GLMM("y ~ x", data, area="area", exposure="exposure", effects=effect).fit(seed=1)
    written = pd.read_csv("results/estimates.csv")
    pd.testing.assert_frame_equal(written, fit.estimates().to_frame(), check_dtype=False)
    pd.testing.assert_frame_equal(sae.load("results/fit.nc").parameters(), fit.parameters())
    assert json.loads(Path("results/diagnostics.json").read_text())["converged"] is True
    assert Path("results/report.html").exists()
    assert "Reusing" in command("run", "model.toml", "--out=results", "--resume", "--no-report")[1]
    assert not Path("results/report.html").exists()  # It would describe an earlier run.
    edit("seed = 1", "seed = 1\ndraws = 20\ntune = 20")
    status, said = command("run", "model.toml", "--out", "results", "--resume")
    assert status == 3
    assert "did NOT converge" in said
    assert json.loads(Path("results/diagnostics.json").read_text())["converged"] is False


def test_compare_ranks_model_files(project, command):
    edit("seed = 1", 'seed = 1\nmethod = "laplace"')
    edit("y ~ x", "y ~ 1", to="plain.toml")
    assert command("compare", "plain.toml", "model.toml", "--out", "ranks.csv")[0] == 0
    assert pd.read_csv("ranks.csv")["model"].tolist() == ["model", "plain"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("exposure =", "exposur =", "Did you mean 'exposure'"),
        ("[fit]", "[fitt]", "Did you mean 'fit'"),
        ("y ~ x", "y ~ eest", "Did you mean 'east'"),
        ('"bym2"', '"bym3"', "Unknown effect"),
        ('"glmm"', "glmm", "Text needs quotes"),
        ('"counts.csv"', "“counts.csv”", "straight quotes"),
        ('"counts.csv"', '"data\\new.csv"', "Write paths with /"),
        ("counts.csv", "absent.csv", "absent.csv"),
        ("seed = 1", 'seed = "one"', "must be a whole number"),
        ("seed = 1", 'method = "ml"\ndraws = 50', "has no key 'draws'"),
        ("y ~ x", "y ~ open('made', 'w')", "open"),
        ("y ~ x", "x ~ 1", "'x'"),
        ('[neighbours]\nedges = "edges.csv"', "", "needs a [neighbours] section"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(project, command, old, new, message):
    edit(old, new)
    for arguments in (["check"], ["run", "--out", "results"]):
        status, said = command(*arguments, "model.toml")
        assert status == 2
        assert said.count("Error:") == 1
        assert message in said
    assert len(list(project.iterdir())) == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them_give_the_same_model(project, command, encoding):
    plain = command("check", "model.toml")
    for name in ("counts.csv", "edges.csv"):
        table = pd.read_csv(name).rename(columns=str.upper)
        text = "Synthetic counts\n\n" + table.to_csv(sep=";", decimal=",", index=False)
        Path(name).write_text(text, encoding, newline="\r\n")
    Path("model.toml").write_text(Path("model.toml").read_text(), encoding, newline="\r\n")
    assert command("check", "model.toml") == plain


def test_results_never_replace_an_input(project, command):
    Path("counts.csv").rename("estimates.csv")
    edit("counts.csv", "estimates.csv")
    status, said = command("run", "model.toml", "--out", ".")
    assert status == 2
    assert "over or into the input" in said


@pytest.mark.parametrize("kind", STARTERS)
def test_each_starter_is_ready_to_run_and_is_never_overwritten(project, command, kind):
    assert command("new", kind)[0] == 0
    assert "is ready to run" in command("check", f"{kind}.toml")[1]
    assert command("new", kind)[0] == 2


def test_help_loads_no_numerical_library():
    arguments = [sys.executable, "-X", "importtime", "-m", "bayes_sae", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "Exit status" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_every_model_file_runs(project, command, path):
    status, said = command("run", path, "--out", "results")
    assert status == 0
    assert "Warning" not in said
    table = pd.read_csv("results/estimates.csv")
    assert table["estimate"].between(table["lower"], table["upper"]).all()


@pytest.mark.slow
def test_a_poverty_map_is_cross_checked(project, command):
    command("new", "nested_error")
    assert command("run", "nested_error.toml", "--out", "results")[0] == 0
    page = Path("results/report.html").read_text("utf-8")
    assert page.count("<bdi>Direct, ignoring") == page.count("<bdi>EB, 30 replicates") == 3


@pytest.mark.slow
def test_a_survey_becomes_estimates_that_meet_the_national_figure(project, command):
    assert command("run", MODELS[0].with_name("survey_to_areas.toml"), "--out", "results")[0] == 0
    sizes = {"areas": 100, "sampled_areas": 90, "survey_size": 4000}
    made = sae.datasets.synthetic_census(records=200_000, coefficients=8, **sizes)
    table = pd.read_csv("results/estimates.csv").merge(made.areas, on="area")
    national = made.survey["income"] @ made.survey["weight"] / made.survey["weight"].sum()
    assert table["estimate"] @ table["records"] / 200_000 == pytest.approx(national)


PANEL = """\
data = { table = "panel.csv", area = "area" }
fit = { seed = 1, method = "laplace" }
estimates = { by = ["area", "year", "age"], per = 1000 }
standardise = { column = "age", standard = "european_2013" }
contrast.rise = { column = "year", a = 2003, b = 2000 }
annual_change = { column = "year" }
predict = { rows = "later.csv" }

[model]
kind = "glmm"
formula = "y ~ age + x"
exposure = "people"
effects = [{ kind = "varying", formula = "1 + x" }, { kind = "random_walk", on = "year" }]
"""


def test_a_model_file_has_slopes_standardised_rates_contrasts_and_forecasts(project, command):
    rng, keys = np.random.default_rng(0), [range(8), range(2000, 2004), ["0-64", "65+"]]
    rows = pd.MultiIndex.from_product(keys).to_frame(False, ["area", "year", "age"])
    rows = rows.assign(x=rng.normal(size=64), people=20_000)
    rate = np.where(rows["age"] == "65+", 0.05, 0.01) * 1.1 ** (rows["year"] - 2000)
    rows.assign(y=rng.poisson(rate * 20_000)).to_csv("panel.csv", index=False)
    rows[:2].assign(year=2005).to_csv("later.csv", index=False)
    (project / "panel.toml").write_text(PANEL)
    status, printed = command("run", "panel.toml", "--out", "out")
    assert status == 0, printed
    found = {path.stem: pd.read_csv(path) for path in (project / "out").glob("*.csv")}
    first = found["estimates"].query("year == 2000")["estimate"]
    np.testing.assert_allclose(first, 0.805 * 10 + 0.195 * 50, rtol=0.06)
    np.testing.assert_allclose(found["estimates_rise"]["estimate"], 1.1**3, rtol=0.06)
    np.testing.assert_allclose(found["estimates_annual_change"]["estimate"], 0.1, atol=0.02)
    assert len(found["effect_varying"]) == 16
    assert found["predictions"]["year"].tolist() == [2005, 2005]
    assert "per 1,000" in (project / "out/report.html").read_text("utf-8")
