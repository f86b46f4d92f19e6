"""Pictures of the terms that a table of parameters does not convey: slopes, curves and paths."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from bayes_sae.effects import Term
from bayes_sae.reporting.plots.effects import draw_effect, height_of, panels
from bayes_sae.reporting.report.parts import Picture, picture

_MOST_VALUES, _MOST_PANELS = 20_000, 3


def effect_pictures(fit: Any, level: float) -> list[Picture]:
    found = []
    for term in (t for t in fit.fitted_terms() if t.is_shaped and t.size <= _MOST_VALUES):
        parts = list(panels(term, fit.effect(term.name, level=level)).items())
        caption = f"The effect {term.symbol()}, on the scale of the linear predictor η."
        for first in range(0, len(parts), _MOST_PANELS):
            some = dict(parts[first : first + _MOST_PANELS])
            draw = partial(_draw, term, some, level)
            found.append(picture(draw, caption, wide=len(some) > 1, height=height_of(term)))
    return found


def _draw(term: Term, parts: dict[str, Any], level: float, figure: Figure) -> None:
    draw_effect(term, parts, level, list(figure.subplots(1, len(parts), squeeze=False)[0]))
