"""What an effect must say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import pandas as pd

from bayes_sae.data.design import Columns
from bayes_sae.effects.axes import Axis
from bayes_sae.effects.component import Component
from bayes_sae.errors import SpecificationError
from bayes_sae.priors import Parameter, Values

SIGMA = Parameter("sigma", is_scale=True)


@dataclass(frozen=True)
class Structure:
    """An effect on particular data. Its parameters go by short names, such as ``sigma``.

    Attributes
    ----------
    axes
        The effect has a value for each combination of their levels; the last runs fastest.
    components
        Gives the independent components whose sum is the effect.
    derived
        Gives functions of the parameters that are reported beside them.
    trends
        Gives the straight lines that the components leave out, as a spline's penalty does. The
        model adds them to its covariates, unless it has them.
    factors
        If the covariance is a Kronecker product, gives its factors with their own parameters.
    """

    axes: tuple[Axis, ...]
    parameters: list[Parameter]
    components: Callable[[Values], list[Component]]
    equation: str
    derived: Callable[[Values], Values] = field(default=lambda values: {})
    trends: Columns = field(default=lambda rows, what: {})
    factors: Callable[[Values], list[tuple["Structure", Values]]] | None = None

    def margins(self, values: Values) -> list[tuple["Structure", Values]]:
        """A structure for each axis with its parameters, whose Kronecker product this one is."""
        if self.factors is None:
            return [(self, values)]
        return [margin for part, own in self.factors(values) for margin in part.margins(own)]


@dataclass(frozen=True, kw_only=True, repr=False)
class Effect(ABC):
    """A zero-mean Gaussian effect.

    Parameters
    ----------
    on : str, optional
        The column whose levels get an effect. The default is the model's area.
    name : str, optional
        Starts the names of its parameters. The default is the kind and any other column than the
        area: ``iid``, ``iid_region``.
    """

    kind: ClassVar[str]
    on: str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        for argument in ("on", "name"):
            if not isinstance(getattr(self, argument), str | None):
                raise SpecificationError(
                    f"{argument}= of {type(self).__name__} must be one name, not "
                    f"{getattr(self, argument)!r}. For an effect on two columns use Interaction."
                )

    @abstractmethod
    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        """The effect's levels, parameters and components on these data."""

    def columns(self, area: str) -> list[str]:
        """The columns of the data that the effect reads."""
        return [self.on or area]

    def known_areas(self, area: str) -> list[pd.Index]:
        """Lists of areas that the effect has, whether the data do or not."""
        return []

    def default_names(self, area: str) -> list[str]:
        """Names for the effect, of which it gets the first that no other effect wants."""
        return [self.kind if self.on in (None, area) else f"{self.kind}_{self.on}"]

    def to_pymc(self, name: str, ids: Any, *, dims: Any = None, **parameters: Any) -> Any:
        """The effect within your own ``pm.Model``, as a vector in the order of ``ids``.

        It is a sparse map of standard normals, so its density and its prior draws agree, and an
        intrinsic effect sums to zero exactly. It has no intercept and no straight line of its own.

        Parameters
        ----------
        name : str
            Of the vector. Its parameters are named after it, as ``spatial_sigma``.
        ids : list or DataFrame
            An id for each element, which may repeat; or a table, for an effect on several columns.
        dims : str, optional
        **parameters
            Such as ``sigma`` and ``rho``: each a `Prior`, a number or a PyMC variable. By default
            a scale is HalfStudentT(3, 1).
        """
        # Like fit.report(), a method for the user's sake: the layer check lists it.
        from bayes_sae.bayes.graph.variables import effect_variable

        return effect_variable(self, name, ids, dims, parameters)

    def __repr__(self) -> str:
        given = ((f.name, v) for f in fields(self) if (v := getattr(self, f.name)) is not f.default)
        shown = [f"{k}={v!r}" for k, v in given if isinstance(v, str | float | int | Effect)]
        return f"{type(self).__name__}({', '.join(shown)})"
