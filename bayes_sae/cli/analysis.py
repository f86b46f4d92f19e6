"""A whole model file, ready to run: the model, how to fit it, and what to estimate."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sae import __version__
from bayes_sae.cli.arguments import (
    Parameters,
    arguments,
    blamed,
    evaluated,
    names_table,
    parameters,
    typed,
)
from bayes_sae.cli.model_file import ModelFile
from bayes_sae.cli.specification import Specification
from bayes_sae.cli.tables import Tables
from bayes_sae.errors import SpecificationError, choose, warn
from bayes_sae.estimates import Estimates
from bayes_sae.files import checksum
from bayes_sae.models.base import Fit

# Where work runs is for the command line to say: a model file never opens a connection.
_NOT_IN_FILES = ["scheduler"]
_FIT_SECTIONS = {"data", "synthetic", "neighbours", "survey", "model", "fit"}
_SURVEY = "survey"


@contextmanager
def open_analysis(path: Path) -> Iterator["Analysis"]:
    """Read a model file and the tables that it names."""
    file = ModelFile.read(path)
    with closing(Tables(file, path.parent)) as tables:
        yield Analysis(path, file, tables)


class Analysis:
    """Every section, as checked arguments.

    Results are dicts of `Estimates` by level. The first level's name is empty unless the file
    names it.
    """

    def __init__(self, path: Path, file: ModelFile, tables: Tables) -> None:
        self.path, self.file, self.tables = path, file, tables
        built = Specification(file, tables)
        self.model, self.shapes, self.survey = built.model, built.shapes, built.survey
        self._fitted_files = list(tables.files)

        self.method = typed(file.fit.get("method", "nuts"), str, "[fit] method")
        self._fitter = choose(self.model.methods(), self.method, f"method of {built.kind}")
        allowed = parameters(self._fitter, _NOT_IN_FILES) | parameters(self.model.fit)
        self.fit_options = arguments(file.fit, allowed, f"[fit] with method = {self.method!r}")

        layout = parameters(Estimates.to_frame)
        options = arguments(
            file.estimates,
            self._estimating() | layout,
            "[estimates]",
            table=tables.read,
            special={"census": tables.census},
        )
        self.layout = {name: options.pop(name) for name in layout if name in options}
        self.options = options | options.pop("census", {})
        by = self.options.get("by")
        self.levels = by if isinstance(by, dict) else {"": by}
        self._benchmark = self._benchmarking()
        self._aggregates = {
            name: arguments(
                given, parameters(Estimates.aggregate), f"[aggregate.{name}]", table=tables.read
            )
            for name, given in file.aggregate.items()
        }
        self._steps = self._derived_steps()
        self.later_levels = [*self._aggregates, *self._steps]
        _require_file_names([*(by if isinstance(by, dict) else []), *self.later_levels])
        self._standard = file.standardise and arguments(
            file.standardise,
            parameters(Estimates.standardise),
            "[standardise]",
            special={"standard": self._standard_population},
        )
        self.prediction = file.predict is not None and arguments(
            file.predict,
            parameters(self._fit_class().predict),
            "[predict]",
            table=partial(tables.read, only_named=True),
        )
        if file.synthetic is not None and not tables.synthetic:
            warn("[synthetic] is not used, as no table is an example:synthetic_... one.")

    @property
    def title(self) -> str:
        """The heading of the report and the map."""
        title = self.file.title or self.path.stem
        unmarked = self.tables.synthetic and "synthetic" not in title.lower()
        return f"{title} (synthetic data)" if unmarked else title

    @cached_property
    def inputs(self) -> dict[Path, str]:
        """The checksum of the model file, and of every file that it names."""
        return {path: checksum(path) for path in [self.path, *self.tables.files]}

    @property
    def fit_key(self) -> str:
        """Changes with anything that could change the fit."""
        sums = [self.inputs[path] for path in self._fitted_files]
        parts: list[Any] = [__version__, self.file.model_dump(include=_FIT_SECTIONS), sums]
        if self.file.model.get("adaptive"):
            parts += [self.file.estimates.get(key) for key in ("census", "count")]
        return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()

    def fit(self, scheduler: str | None = None) -> Fit[Any]:
        """Fit the model."""
        return self.model.fit(**self.fit_options, **_scheduled(self._fitter, scheduler))

    def estimate(self, fit: Fit[Any], scheduler: str | None = None) -> dict[str, Estimates]:
        """The fit's estimates, benchmarked and aggregated as the file asks."""
        with blamed("[estimates]"):
            found = fit.estimates(**self.options, **_scheduled(fit.estimates, scheduler))
        return self.finish(found if isinstance(found, dict) else {"": found})

    def finish(self, results: dict[str, Estimates]) -> dict[str, Estimates]:
        """Benchmark and standardise the first level, and add what is made of it."""
        name, first = next(iter(results.items()))
        if self._benchmark is not None:
            options = dict(self._benchmark)
            with blamed("[benchmark]"):
                if options["target"] is None and self.survey:
                    options["target"] = self.survey.by(options.get("by"), first.indicators)
                first = first.benchmark(**options)
        if self._standard:
            with blamed("[standardise]"):
                first = first.standardise(**self._standard)
        results = results | {name: first}
        for name, (where, step) in self._steps.items():
            with blamed(where):
                results[name] = step(first)
        for name, options in self._aggregates.items():
            with blamed(f"[aggregate.{name}]"):
                results[name] = first.aggregate(**options)
        return results

    def _derived_steps(self) -> dict[str, tuple[str, Callable[[Estimates], Estimates]]]:
        """Contrasts and the annual change, by the name of their level."""
        sections = {n: ("contrast", f"[contrast.{n}]", s) for n, s in self.file.contrast.items()}
        if self.file.annual_change is not None:
            sections["annual_change"] = "annual_change", "[annual_change]", self.file.annual_change
        return {
            name: (
                where,
                methodcaller(step, **arguments(given, parameters(getattr(Estimates, step)), where)),
            )
            for name, (step, where, given) in sections.items()
        }

    def _standard_population(self, given: Any, where: str) -> Any:
        built_in = isinstance(given, str) and not Path(given).suffix
        return given if built_in else self.tables.read(given, where)

    def layout_of(self, estimates: Estimates) -> dict[str, Any]:
        """The options of a table. A ratio is per nobody, though the rates behind it are."""
        unitless = estimates.is_derived and not any(
            map(estimates.is_per_person, estimates.indicators)
        )
        return {k: v for k, v in self.layout.items() if not (k == "per" and unitless)}

    def _fit_class(self) -> Any:
        """The kind of fit that the method returns."""
        if hasattr(self.model, "fit_class"):
            with blamed("[fit]"):
                return self.model.fit_class(self.method)
        for maker in (self._fitter, getattr(self.model, "_bayesian_fit", self._fitter)):
            kind = evaluated(inspect.signature(maker).return_annotation, maker)
            if inspect.isclass(kind) and issubclass(kind, Fit) and not inspect.isabstract(kind):
                break
        return kind

    def _estimating(self) -> Parameters:
        """The parameters of that fit's ``estimates``."""
        kind = self._fit_class()
        allowed = parameters(kind.estimates, _NOT_IN_FILES)
        if hasattr(kind, "predictors"):  # These take the ``**options``.
            source = "means" if "means" in self.file.estimates else "census"
            own = parameters(kind.predictors(self.method)[source])
            allowed |= {name: p for name, p in own.items() if p.kind is p.KEYWORD_ONLY}
        return allowed

    def _benchmarking(self) -> dict[str, Any] | None:
        if self.file.benchmark is None:
            return None
        if len(self.levels) > 1:
            raise SpecificationError(
                "[benchmark] adjusts one level, which would then disagree with the others. Give "
                "[estimates] one level, and get larger areas from [aggregate.NAME]."
            )
        allowed, special = parameters(Estimates.benchmark), {"target": self._target}
        return arguments(
            self.file.benchmark, allowed, "[benchmark]", table=self.tables.read, special=special
        )

    def _target(self, given: Any, where: str) -> Any:
        """None stands for the survey's estimates, whose indicators are known only later."""
        if given == _SURVEY:
            if self.survey is None:
                raise SpecificationError(f'{where} = "survey" needs a [survey] section.')
            return None
        if names_table(given):
            return self.tables.read(given, where)
        return typed(given, float | dict[str, float] | pd.DataFrame, where)


def _scheduled(function: Any, scheduler: str | None) -> dict[str, Any]:
    return {"scheduler": scheduler} if scheduler and "scheduler" in parameters(function) else {}


def _require_file_names(names: list[str]) -> None:
    for name in names:
        if not re.fullmatch(r"[\w-]{1,80}", name):
            raise SpecificationError(
                f"The level {name!r} becomes part of a file's name, so use only letters, digits, "
                "- and _."
            )
        if sum(other.casefold() == name.casefold() for other in names) > 1:
            raise SpecificationError(f"Two levels are called {name!r}. Rename one.")
