"""The README and the manual are true to the package: their examples run as written."""

import pytest

from docs.examples import PAGES, ROOT, run


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_without_a_warning_and_draw_their_pictures(page):
    text, figures = run(page)
    assert "```text\n```" not in text
    assert all(path.exists() and figure.axes for path, figure in figures.items())


@pytest.mark.slow
def test_the_api_page_invents_no_default_or_type():
    griffe = pytest.importorskip("griffe")
    extensions = griffe.load_extensions(str(ROOT / "docs/parameters.py"))
    package = griffe.load(
        "bayes_sae", search_paths=[ROOT], docstring_parser="numpy", extensions=extensions
    )

    def listed(path):
        (section,) = [s for s in package[path].docstring.parsed if s.kind.name == "parameters"]
        return {each.name: (each.annotation, each.default) for each in section.value}

    assert listed("priors.prior.Prior")["on"] == ('{"variance", "precision"}, optional', None)
    grouped = listed("estimates.table.Estimates.from_moments")
    assert grouped["domains, n, method, extra"] == (None, None)
