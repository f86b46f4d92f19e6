"""The cross-check of a fit's estimates with direct and classical ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayes_sae.errors import SpecificationError
from bayes_sae.estimates import Estimates, cross_check
from bayes_sae.models.base import Fit
from bayes_sae.models.glmm import GLMM
from bayes_sae.reporting import baselines
from bayes_sae.reporting.plots.areas import draw_against, draw_cvs, sizes_of
from bayes_sae.reporting.report.parts import Table, optional, picture
from bayes_sae.reporting.selection import Selection, as_estimates
from bayes_sae.reporting.wording import number, percent

_OWN = "This model"
_COLUMNS = {
    "domains": ("Domains", number),
    "publishable": ("Publishable", number),
    "median_cv": ("Median CV", percent),
    "median_cv_gain": ("Median fall in CV", percent),
    "mean_difference": ("Mean difference", number),
    "share_beyond_2_se": ("Over 2 SEs away", percent),
}


@dataclass(frozen=True)
class Agreement:
    """Other methods' estimates by name. The first that has an indicator is its reference."""

    fit: Fit[Any]
    others: dict[str, Estimates]
    notes: list[str]
    max_cv: float

    @classmethod
    def of(cls, fit: Fit[Any], estimates: Estimates, given: Any, max_cv: float) -> "Agreement":
        others: dict[str, Estimates] = {}
        notes: list[str] = []
        if isinstance(given, Mapping):
            others = {str(name): as_estimates(each, repr(name)) for name, each in given.items()}
            for name, each in others.items():  # What the user gave must fit, or be refused.
                cross_check({name: each, _OWN: estimates})
        elif given is None:
            with optional(notes, "Direct estimates", heed=False):
                if (direct := baselines.direct_estimates(fit, estimates)) is not None:
                    others["Direct"] = direct
                    notes.append(baselines.DIRECT_NOTES[type(fit.model)])
            with optional(notes, "Classical estimates", heed=not isinstance(fit.model, GLMM)):
                others |= baselines.classical_estimates(fit, estimates)
        elif given is not False:
            raise SpecificationError(
                "cross_check must be a dict of Estimates by name, such as {'Direct': direct}."
            )
        return cls(fit, others, notes, max_cv)

    def section(self, chosen: Selection) -> dict[str, Any] | None:
        """The table and the pictures for one indicator."""
        others = {
            k: baselines.alike(v, chosen.estimates)
            for k, v in self.others.items()
            if chosen.indicator in v.indicators
        }
        if not others:
            return None
        (name, first), notes = next(iter(others.items())), list(self.notes)
        summary = cross_check(others | {_OWN: chosen.estimates}, max_cv=self.max_cv).summary()
        summary = summary[summary["indicator"] == chosen.indicator].set_index("method")
        other = baselines.aligned(first, chosen, name)
        sizes = sizes_of(self.fit, chosen, other)
        return {
            "table": Table.of(summary, "Method", _COLUMNS),
            "explanation": f"Differences and falls in CV are measured from {name}, in its own "
            "standard errors (SEs). Against direct estimates, a sound model has a mean difference "
            "near zero, and about 5% of areas or fewer over 2 SEs away.",
            "notes": notes,
            "pictures": [
                picture(
                    lambda f: draw_against(chosen, other, name, self.max_cv, f.add_subplot()),
                    "Shrinkage flattens the cloud, which should stay centred on the line.",
                ),
                picture(
                    lambda f: draw_cvs(chosen, other, name, sizes, self.max_cv, f.add_subplot()),
                    "A model gains most where an area's own data are few.",
                ),
            ],
        }
