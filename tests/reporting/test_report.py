"""The report, in a real browser."""

import hashlib
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

import bayes_sae as sae
from bayes_sae.errors import ConvergenceWarning
from tests.reporting import fits


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("the report's tests need chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["--headless", "--window-size=1100,1100", "--disable-dev-shm-usage"]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture
def show(browser, tmp_path):
    def opened(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        browser.get((tmp_path / "report.html").as_uri())
        return lambda selector: browser.find_elements(By.CSS_SELECTOR, selector)

    yield opened
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_the_table_sorts_and_searches_and_the_map_has_tooltips(show, browser, tmp_path):
    (source := tmp_path / "counts.csv").write_text("a,b\n")
    find = show(fits.counts(), shapes=sae.datasets.load("nc_sids"), inputs=[source])
    table = fits.counts().estimates().to_frame().set_index("FIPS")
    assert find("#verdict")[0].text.startswith("The fit converged.")
    opening, highest = find(".words")[0].text, table["estimate"].max()
    assert "rate of SID" in opening
    assert f"the highest is {highest:.5f}" in opening
    assert hashlib.sha256(b"a,b\n").hexdigest() in find("#record")[0].text
    assert (len(find(".areas use")), len(find(".marks circle"))) == (100, 1)
    assert len(find(".marks use")) == (~table["publishable"]).sum()

    ActionChains(browser).move_to_element(find(".areas use")[91]).perform()
    words = find("#tooltip")[0].text.split()
    assert words[:3] == ["37183", "·", "Wake"]
    assert float(words[4]) == pytest.approx(table.loc["37183", "estimate"], abs=1e-5)

    for expected in (table["estimate"].idxmin(), table["estimate"].idxmax()):
        find(".estimates th")[2].click()
        assert find(".estimates tbody td")[0].text == expected
    find("input[type=search]")[0].send_keys("WAKE")
    assert [row.text.split()[0] for row in find(".estimates tbody tr:not(.unfound)")] == ["37183"]

    before = [shape.get_attribute("fill") for shape in find(".areas use")[:5]]
    Select(find("select.layer")[0]).select_by_index(1)
    assert [shape.get_attribute("fill") for shape in find(".areas use")[:5]] != before


def test_the_reader_chooses_the_indicator_and_text_stays_text(show, browser):
    shapes = fits.made().shapes.assign(name=fits.HOSTILE)
    find = show(fits.units(), estimates=fits.poverty(), shapes=shapes, title="</title><b>x")
    assert [panel.is_displayed() for panel in find(".panel")] == [True, False]
    assert find(".estimates tbody td")[1].text == fits.HOSTILE
    ActionChains(browser).move_to_element(find(".areas use")[19]).perform()
    assert fits.HOSTILE in find("#tooltip")[0].text
    assert browser.title == "</title><b>x"
    Select(find("#indicator")[0]).select_by_index(1)
    assert [panel.is_displayed() for panel in find(".panel")] == [False, True]
    assert "Direct" in find(".agreement")[0].text
    assert len(browser.print_page()) > 50_000


def test_a_slider_moves_the_map_through_the_periods(show):
    rows, shapes = sae.datasets.load("st_louis"), sae.datasets.load("st_louis_counties")
    effects = [sae.IID(), sae.Interaction(sae.IID(), sae.IID(on="period"))]
    options = {"area": "FIPS", "exposure": "person_years", "effects": effects}
    fit = sae.GLMM("homicides ~ period", rows, **options).fit("laplace", seed=1)
    find = show(fit, estimates=fit.estimates(by=["FIPS", "period"]), shapes=shapes, per=100_000)
    before = [shape.get_attribute("fill") for shape in find(".areas use")]
    (slider,) = find("input[type=range]")
    slider.send_keys(Keys.END if slider.get_attribute("value") == "0" else Keys.HOME)
    assert [shape.get_attribute("fill") for shape in find(".areas use")] != before
    assert "per 100,000" in find("main")[0].text


def test_a_failed_fit_says_so_first(show):
    with pytest.warns(ConvergenceWarning):
        fit = fits.areas().model.fit(seed=1, draws=20, tune=20)
    assert "Do not publish" in show(fit)("#verdict.failed")[0].text


KINDS = {
    "laplace": (lambda: fits.counts("laplace"), 100),
    "quadrature": (lambda: fits.counts("ml"), 100),
    "raw": (lambda: fits.counts("raw"), 100),
    "empirical Bayes": (lambda: fits.counts("empirical_bayes"), 100),
    "Fay-Herriot": (fits.areas, 20),
    "EBLUP": (lambda: fits.areas("adjusted_reml"), 20),
    "two responses": (lambda: fits.areas(formula="mean + headcount ~ lights"), 40),
    "no census": (lambda: fits.units("ell"), 0),
    "lag by ML": (lambda: fits.regression("ml"), 159),
    "lag by NUTS": (lambda: fits.regression("nuts"), 159),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_has_a_whole_page(show, browser, kind):
    make, rows = KINDS[kind]
    find = show(make())
    assert len(find(".estimates tbody tr")) == len(find(".areas use")) == rows
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
    assert "nan" not in find("main")[0].text.lower().split()


def test_notebook_displays_escape_text():
    data = fits.counts().model.data.rename(columns={"BIR79": "<b>"})
    model = sae.GLMM("SID79 ~ `<b>`", data, area="FIPS")
    for shown in (model, model.fit("ml")):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_a_difference_is_not_called_a_rate(show):
    keys = pd.DataFrame({"year": [2000, 2010]})
    draws = np.random.default_rng(0).normal([0.002, 0.003], 0.0001, (100, 2))
    rates = sae.Estimates.from_draws(keys, {"rate": draws}, method="synthetic")
    change = rates.contrast("year", 2010, 2000, kind="difference")
    opening = show(fits.counts(), estimates=change, cross_check=False)(".words")[0].text
    assert opening.startswith("Each figure is one estimate less another")
    assert "The estimate is 0.001" in opening
