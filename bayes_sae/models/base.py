"""What every model and every fit has in common."""

import inspect
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import pandas as pd

from bayes_sae.errors import (
    ConvergenceWarning,
    SpecificationError,
    choose,
    collected_warnings,
    listing,
    suggestion,
    warn,
)
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.display import html_table
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.reviewing import Reviewing

if TYPE_CHECKING:
    from bayes_sae.effects import Term


class Model(ABC):
    """What was observed, and how areas borrow strength.

    Attributes
    ----------
    formula : str
    area : str
        The column of area ids.
    data : DataFrame
        A copy of the columns in use, and of the shapes if there were any. Rows keep their index
        labels but are sorted by area, so that the order of the input changes no result.
    """

    formula: str
    area: str
    data: pd.DataFrame

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Keyword arguments with which the constructor builds this model again."""

    @abstractmethod
    def methods(self) -> Mapping[str, Callable[..., "Fit[Any]"]]:
        """Fitting functions by name. Each takes the seed, then its own keyword options."""

    @abstractmethod
    def equations(self) -> list[str]:
        """The model in plain text, a line for each equation."""

    def prior_texts(self) -> dict[str, str]:
        """The prior of each parameter in plain text."""
        return {}

    def fit(self, method: str = "nuts", *, seed: int | None = None, **options: Any) -> Any:
        """Fit the model.

        Parameters
        ----------
        method : str
            ``"nuts"``, or one of the other methods that the model's class lists.
        seed : int, optional
            The same seed gives the same numbers. If none is given, one is drawn and kept as
            ``fit.seed``.
        **options
            Options of the method. NUTS takes ``draws``, ``tune``, ``chains``, ``target_accept``
            and ``progress``.
        """
        run = choose(self.methods(), method, f"method of {type(self).__name__}")
        known = list(inspect.signature(run).parameters)[1:]
        for name in options:
            if name not in known:
                raise SpecificationError(
                    f"method={method!r} has no option {name!r}. {suggestion(name, known)}"
                )
        if seed is None:
            seed = secrets.randbits(31)
        elif not pd.api.types.is_integer(seed) or seed < 0:
            raise SpecificationError(f"seed must be a whole number from 0 up, not {seed!r}.")
        fit = run(int(seed), **options)
        if fit.diagnostics.problems:
            warn(" ".join(fit.diagnostics.problems), ConvergenceWarning)
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        # As in a saved fit, the model is built again: its parts hold closures and addresses.
        return _rebuilt, (type(self), self.arguments())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}: {self.formula}", *(f"  {e}" for e in self.equations())]
        if priors := self.prior_texts():
            lines += ["Priors", *(f"  {name} ~ {text}" for name, text in priors.items())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        title, _, rest = repr(self).partition("\n")
        return f"<p><strong>{escape(title)}</strong></p><pre>{escape(rest)}</pre>"


M = TypeVar("M", bound=Model)


def _rebuilt(kind: type[M], arguments: dict[str, Any]) -> M:
    with collected_warnings():  # They were given when it was first built.
        return kind(**arguments)


@dataclass(repr=False, eq=False, kw_only=True)
class Fit(Reviewing, ABC, Generic[M]):
    """A fitted model.

    Subclasses are dataclasses whose fields are plain data, because ``save`` writes the fields.
    """

    _no_effects: ClassVar[str] = "Use a GLMM, FayHerriot or NestedError model with method='nuts'."

    model: M
    method: str
    seed: int
    diagnostics: Diagnostics

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what was cached from them."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    @abstractmethod
    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients and hyperparameters by name: estimate, se, lower and upper."""

    @abstractmethod
    def estimates(self) -> Estimates:
        """Estimates for every area."""

    @abstractmethod
    def criteria(self) -> pd.Series:
        """Information criteria."""

    @abstractmethod
    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Residuals of the observations, or with ``level="area"`` the predicted area effects.

        The columns are the area id, ``fitted``, ``residual`` and ``standardised``.
        """

    def predict(self, rows: pd.DataFrame) -> Estimates:
        """Estimates for new rows: one for each, in the order given.

        The rows may have new values of the covariates, new areas or later periods. An area
        without data is drawn afresh or from its neighbours, and a series in time goes on, as each
        effect has it. The keys are those of ``estimates()``; where they repeat, the key ``row``
        numbers the rows from 0.

        Parameters
        ----------
        rows : DataFrame
            With the area, the formula's covariates and the columns of the effects.
        """
        raise SpecificationError(f"{self._title()} cannot predict new rows. {self._no_effects}")

    def effect(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The values of one effect, with intervals, on the scale of the linear predictor.

        That is an intercept or slopes for each area, the curve of a smooth, or the path of a walk.
        Varying coefficients include the model's own coefficient, and curves their straight line.

        Parameters
        ----------
        name : str, optional
            As in the printed model. It can be left out if the model has one effect.
        level : float

        Returns
        -------
        DataFrame
            The effect's keys, then ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        terms = {term.name: term for term in self.fitted_terms()}
        if not terms:
            raise SpecificationError(f"{self._title()} has no effects. {self._no_effects}")
        if name is None and len(terms) > 1:
            raise SpecificationError(f"Name the effect: one of {listing(terms)}.")
        return self._effect_table(choose(terms, name or next(iter(terms)), "effect"), level)

    def fitted_terms(self) -> "list[Term]":
        """The terms whose values the fit has estimated."""
        return []

    def _effect_table(self, term: "Term", level: float) -> pd.DataFrame:
        raise NotImplementedError

    def arviz_datasets(self, most_pointwise: float) -> dict[str, Any]:
        """The datasets that ArviZ reads, if the fit has draws."""
        return {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as NetCDF, for ``sae.load``. The file holds the data that were fitted."""
        from bayes_sae.models.saving import save

        save(self, path)

    def report(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write one self-contained HTML page about the fit."""
        # The one import from a layer above, which the layer check lists as its exception.
        from bayes_sae.reporting.report import write_report

        write_report(self, path, **options)

    def _title(self) -> str:
        return f"{type(self.model).__name__} fitted by {self.method}: {self.model.formula}"

    def __repr__(self) -> str:
        table = self.parameters().to_string(float_format="{:.4g}".format)
        return f"{self._title()}\n{self.diagnostics.verdict}\n{table}"

    def _repr_html_(self) -> str:
        table = self.parameters().rename_axis("parameter").reset_index()
        verdict = f"<p>{escape(self.diagnostics.verdict)}</p>"
        return html_table(self._title(), table, most=60) + verdict
