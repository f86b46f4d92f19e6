"""How areas borrow strength.

Each effect is described once: its prior as a sum of zero-mean Gaussian components, and its loading
as a product of axes. Bound to data it is a `Term`, from which NUTS, the Laplace approximation,
REML, prediction, the census and the PyMC graph all work.
"""

from bayes_sae.effects.axes import Axis
from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.combined import Interaction, Multivariate
from bayes_sae.effects.component import Component
from bayes_sae.effects.distance import GP
from bayes_sae.effects.independent import IID
from bayes_sae.effects.loading import Loading
from bayes_sae.effects.neighbourhood import BYM, BYM2, CAR, ICAR, SAR, Leroux
from bayes_sae.effects.smooth import Smooth
from bayes_sae.effects.temporal import AR1, RandomWalk
from bayes_sae.effects.term import Term, as_effects, bind_effects, graph_areas, with_trends
from bayes_sae.effects.varying import Varying

EFFECTS: dict[str, type[Effect]] = {
    effect.kind: effect
    for effect in (
        IID, ICAR, BYM, BYM2, CAR, Leroux, SAR, GP, AR1, RandomWalk, Interaction, Multivariate,
        Varying, Smooth,
    )
}  # fmt: skip

__all__ = [
    "AR1", "BYM", "BYM2", "CAR", "EFFECTS", "GP", "ICAR", "IID", "SAR", "SIGMA", "Axis",
    "Component", "Effect", "Interaction", "Leroux", "Loading", "Multivariate", "RandomWalk",
    "Smooth", "Structure", "Term", "Varying", "as_effects", "bind_effects", "graph_areas",
    "with_trends",
]  # fmt: skip
