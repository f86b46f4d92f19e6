"""How areas borrow strength.

Each effect is described once, as a sum of zero-mean Gaussian components. NUTS, the Laplace
approximation, REML, prediction and the PyMC graph all work from that description.
"""

from bayes_sae.effects.base import Effect
from bayes_sae.effects.combined import Interaction, Multivariate
from bayes_sae.effects.component import Component
from bayes_sae.effects.distance import GP
from bayes_sae.effects.independent import IID
from bayes_sae.effects.neighbourhood import BYM, BYM2, CAR, ICAR, SAR, Leroux
from bayes_sae.effects.temporal import AR1, RandomWalk
from bayes_sae.effects.term import Term, as_effects, bind_effects, graph_areas

EFFECTS: dict[str, type[Effect]] = {
    effect.kind: effect
    for effect in (
        IID, ICAR, BYM, BYM2, CAR, Leroux, SAR, GP, AR1, RandomWalk, Interaction, Multivariate,
    )
}  # fmt: skip

__all__ = [
    "AR1",
    "BYM",
    "BYM2",
    "CAR",
    "EFFECTS",
    "GP",
    "ICAR",
    "IID",
    "SAR",
    "Component",
    "Effect",
    "Interaction",
    "Leroux",
    "Multivariate",
    "RandomWalk",
    "Term",
    "as_effects",
    "bind_effects",
    "graph_areas",
]  # fmt: skip
