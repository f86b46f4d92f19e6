"""Effects on a neighbour graph.

In the formulas, W holds the graph's weights, D their row sums, and R = D − W.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.effects.axes import GraphAxis
from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.component import Component, intrinsic
from bayes_sae.errors import DataError, LimitError
from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Value
from bayes_sae.numerics.factor import log_determinant
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values
from bayes_sae.priors.laws import Law
from bayes_sae.priors.penalised import mixing_weight_law
from bayes_sae.spatial.matrices import Adjacency, adjacency, row_standardised

RHO = Parameter("rho", Prior("Uniform"), upper=1.0)
SIGNED_RHO = Parameter("rho", Prior("Uniform", lower=-1), lower=-1.0, upper=1.0)
MOST_PC_AREAS = 10_000

Description = tuple[list[Parameter], Callable[[Values], list[Component]]]


@dataclass(frozen=True, repr=False)
class GraphEffect(Effect):
    """An effect on a libpysal ``Graph`` or ``W``, which is matched to the data by id."""

    equation: ClassVar[str]
    needs_symmetry: ClassVar[bool] = True
    graph: Any = field(compare=False)

    @abstractmethod
    def _describe(self, weights: sparse.csr_array) -> Description:
        """The parameters, and the components that their values give."""

    @cached_property
    def _adjacency(self) -> Adjacency:
        return adjacency(self.graph, symmetric=self.needs_symmetry, user=type(self).__name__)

    def known_areas(self, area: str) -> list[pd.Index]:
        return [self._adjacency.ids] if self.on in (None, area) else []

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        if not self._adjacency.weights.count_nonzero():
            raise DataError(
                f"No area of the graph given to {type(self).__name__} has a neighbour. Check the "
                "graph with sae.neighbours.summary, or use sae.IID()."
            )
        axis = GraphAxis(self.on or area, self._adjacency.ids)
        return Structure((axis,), *self._describe(self._adjacency.weights), self.equation)


def _mixture(matrices: list[Any], weights: Callable[[Value], list[Value]]) -> Any:
    """Components whose structure is a sum of matrices, with weights that depend on ρ."""
    terms = [Symmetric.of(matrix) for matrix in matrices]
    pattern = Symmetric.sum(terms)
    plan = Elimination(pattern.size, pattern.rows, pattern.columns)

    def components(v: Values) -> list[Component]:
        weighted = [term.times(w) for term, w in zip(terms, weights(v["rho"]), strict=True)]
        structure = Symmetric.sum(weighted)
        return [Component(structure, log_determinant(structure, plan), v["sigma"])]

    return components


@dataclass(frozen=True, repr=False)
class ICAR(GraphEffect):
    """The intrinsic autoregression, with precision R/σ² (Besag 1974).

    It sums to zero over each connected component; an island gets N(0, σ²). σ is a conditional
    standard deviation, so its size depends on the graph.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> sae.ICAR(sae.neighbours.from_edges(sae.datasets.load("gilan_edges")))
    ICAR()
    """

    kind = "icar"
    equation = "~ N(0, @sigma²·(D − W)⁻), summing to zero"

    def _describe(self, weights: sparse.csr_array) -> Description:
        spatial = intrinsic(weights, scaled=False)
        return [SIGMA], lambda v: [replace(spatial, scale=v["sigma"])]


@dataclass(frozen=True, repr=False)
class BYM(GraphEffect):
    """An `ICAR` effect plus independent noise (Besag, York and Mollié 1991).

    The parameters are ``bym_sigma_spatial`` and ``bym_sigma_iid``. `BYM2` is the same model with
    parameters that are easier to read and to give priors to.
    """

    kind = "bym"
    equation = "= @sigma_spatial·ICAR + @sigma_iid·N(0, 1)"

    def _describe(self, weights: sparse.csr_array) -> Description:
        spatial = intrinsic(weights, scaled=False)
        parameters = [replace(SIGMA, name="sigma_spatial"), replace(SIGMA, name="sigma_iid")]
        return parameters, lambda v: [
            replace(spatial, scale=v["sigma_spatial"]),
            Component.standard(spatial.size, v["sigma_iid"]),
        ]


@dataclass(frozen=True, repr=False)
class BYM2(GraphEffect):
    """σ·(√ρ·u + √(1 − ρ)·v), with u a scaled `ICAR` and v ~ N(0, I) (Riebler and others 2016).

    σ is the effect's typical standard deviation on any graph, and ρ the spatial share of its
    variance. Each connected component is scaled on its own, and an island's u is standard normal
    (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    kind = "bym2"
    equation = "= @sigma·(√@rho·scaled ICAR + √(1 − @rho)·N(0, 1))"

    def _describe(self, weights: sparse.csr_array) -> Description:
        spatial = intrinsic(weights, scaled=True)

        def penalised(upper: float, probability: float) -> Law:
            if spatial.size > MOST_PC_AREAS:
                raise LimitError(
                    f"The PC prior of rho needs a dense matrix, and so at most {MOST_PC_AREAS:,} "
                    f"areas; the graph has {spatial.size:,}. Use a Beta prior."
                )
            spectrum = np.linalg.eigvalsh(spatial.structure.to_sparse().toarray())
            return mixing_weight_law(1 / spectrum[-spatial.rank :], upper, probability)

        return [SIGMA, replace(RHO, penalised=penalised)], lambda v: [
            replace(spatial, scale=v["sigma"] * np.sqrt(v["rho"])),
            Component.standard(spatial.size, v["sigma"] * np.sqrt(1.0 - v["rho"])),
        ]


@dataclass(frozen=True, repr=False)
class CAR(GraphEffect):
    """The proper autoregression, with precision (D − ρW)/σ² and 0 < ρ < 1 (Cressie 1993).

    An island gets N(0, σ²).
    """

    kind = "car"
    equation = "~ N(0, @sigma²·(D − @rho·W)⁻¹)"

    def _describe(self, weights: sparse.csr_array) -> Description:
        degree = weights.sum(axis=1)
        matrices = [sparse.diags_array(np.where(degree > 0, degree, 1.0)), weights]
        return [SIGMA, RHO], _mixture(matrices, lambda rho: [1.0, -rho])


@dataclass(frozen=True, repr=False)
class Leroux(GraphEffect):
    """The effect with precision (ρR + (1 − ρ)I)/σ² (Leroux, Lei and Breslow 2000).

    An island gets N(0, σ²) whatever ρ is, so that its variance stays finite as ρ nears 1.
    """

    kind = "leroux"
    equation = "~ N(0, @sigma²·(@rho·(D − W) + (1 − @rho)·I)⁻¹)"

    def _describe(self, weights: sparse.csr_array) -> Description:
        degree = weights.sum(axis=1)
        laplacian = sparse.diags_array(np.where(degree > 0, degree, 1.0)) - weights
        matrices = [laplacian, sparse.eye_array(len(degree))]
        return [SIGMA, RHO], _mixture(matrices, lambda rho: [rho, 1.0 - rho])


@dataclass(frozen=True, repr=False)
class SAR(GraphEffect):
    """The simultaneous autoregression u = ρWu + ε, ε ~ N(0, σ²I) (Pratesi and Salvati 2008).

    W is row-standardised and need not be symmetric; −1 < ρ < 1.
    """

    kind = "sar"
    equation = "= @rho·W·u + N(0, @sigma²), W row-standardised"
    needs_symmetry = False

    def _describe(self, weights: sparse.csr_array) -> Description:
        w = row_standardised(weights)
        matrices = [sparse.eye_array(w.shape[0]), w + w.T, w.T @ w]
        return [SIGMA, SIGNED_RHO], _mixture(matrices, lambda rho: [1.0, -rho, rho**2])
