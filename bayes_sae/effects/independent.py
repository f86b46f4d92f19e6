"""Effects without structure."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes_sae.data.ids import sorted_ids
from bayes_sae.effects.axes import Exchangeable
from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.errors import SpecificationError
from bayes_sae.numerics.expression import total
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Parameter, Prior, Values


@dataclass(frozen=True, kw_only=True, repr=False)
class IID(Effect):
    """Independent effects: uᵢ ~ N(0, σ²) (Fay and Herriot 1979).

    Parameters
    ----------
    df : float, optional
        Makes the effects Student-t with scale σ and these degrees of freedom (4 is usual), so
        that an outlying area is shrunk less (Datta and Lahiri 1995).

    Examples
    --------
    >>> IID(on="region")
    IID(on='region')
    """

    kind = "iid"
    df: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None and not (isinstance(self.df, Real) and 2 < self.df < np.inf):
            raise SpecificationError(
                f"df must be a number above 2, to give the effects a variance, not {self.df!r}."
            )

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        axis = Exchangeable(self.on or area, sorted_ids(data[self.on or area]), df=self.df)
        n = len(axis.ids)
        if self.df is None:
            return Structure(
                (axis,), [SIGMA], lambda v: [Component.standard(n, v["sigma"])], "~ N(0, @sigma²)"
            )

        # A Student-t is a normal whose precision has a gamma distribution.
        def components(v: Values) -> list[Component]:
            weights = v["weights"]
            return [Component(Symmetric.diagonal(weights), total(np.log(weights)), v["sigma"])]

        gamma = Prior("Gamma", alpha=self.df / 2, beta=self.df / 2)
        weights = Parameter("weights", gamma, size=n, auxiliary=True)
        return Structure((axis,), [SIGMA, weights], components, f"~ t({self.df:g}, 0, @sigma)")
