"""A prior for more coefficients than the data can carry: R2D2 (Zhang and others 2022).

The coefficients share a total variance. Each gets a Dirichlet share of it, so that a few can be
large while the rest are held near zero. Given the shares they are normal, so the engines integrate
them out as they do the effects.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.effects import Component
from bayes_sae.numerics.expression import Value, total
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values

SIGMA, _SHARES = "shrinkage_sigma", "shrinkage_shares"
# Of the Dirichlet. Below 1 it favours a few large shares.
_CONCENTRATION = 0.5


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The coefficients at ``index``, each of which times its ``spread`` is on the scale of η."""

    index: np.ndarray
    spread: np.ndarray

    @property
    def parameters(self) -> list[Parameter]:
        gamma = Prior("Gamma", alpha=_CONCENTRATION, beta=_CONCENTRATION)
        shares = Parameter(_SHARES, gamma, size=len(self.index), auxiliary=True)
        return [Parameter(SIGMA, is_scale=True), *[shares] * (len(self.index) > 1)]

    def shares(self, values: Values) -> Value:
        return values[_SHARES] / total(values[_SHARES]) if _SHARES in values else np.ones(1)

    def component(self, values: Values) -> Component:
        """The distribution of the coefficients times their spreads."""
        shares = self.shares(values)
        return Component(Symmetric.diagonal(1.0 / shares), -total(np.log(shares)), values[SIGMA])
