"""What ``run``, ``check`` and ``compare`` do, and what they print."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from typer import echo

import bayes_sae as sae
from bayes_sae.cli.analysis import Analysis, open_analysis
from bayes_sae.cli.arguments import blamed
from bayes_sae.cli.folder import FIT, Folder, write_json
from bayes_sae.cli.rehearsal import rehearse
from bayes_sae.data.columns import domains
from bayes_sae.errors import SpecificationError, choose, plural, warn
from bayes_sae.estimates import Estimates, write_table
from bayes_sae.files import atomic
from bayes_sae.models.base import Fit
from bayes_sae.parallel import is_cluster

_ALWAYS = ["parameters.csv", "diagnostics.json", "report.html", "map.png", "impacts.csv"]
_RANKING = ["elpd_loo", "elpd_diff", "elpd_diff_se", "dic", "aic", "aic_diff", "bic", "weight"]
_PREDICTIONS, _UNSAFE = "predictions.csv", re.compile(r"[^-\w]")
_MOST_MAPS = 12
_SYNTHETIC = "The data are synthetic."


def check_file(path: Path) -> None:
    """Do all that can be done without a fit, and print the model."""
    with open_analysis(path) as analysis:
        preview = rehearse(analysis, whole_census=True)
        echo(repr(analysis.model))
        rows = plural(len(analysis.model.data), "row")
        echo(
            f"{path} is ready to run: {analysis.method} on {rows}, for "
            f"{', '.join(preview.indicators)} in {plural(len(preview.domains), 'domain')}."
        )
        if analysis.tables.synthetic:
            echo(_SYNTHETIC)


def run_file(
    path: Path, out: Path, scheduler: str | None, warned: list[str], *, resume: bool, pages: bool
) -> bool:
    """Fit, estimate and write everything. Tell whether the fit converged."""
    if scheduler is not None and not is_cluster(scheduler):
        local = dict.fromkeys(["threads", "processes", "serial", "tcp://HOST:PORT"])
        choose(local, scheduler, "--scheduler")
    folder = Folder(out)
    with open_analysis(path) as analysis:
        rehearse(analysis, whole_census=False)
        names = [*_ALWAYS, *_table_names([*analysis.levels, *analysis.later_levels])]
        names += [_PREDICTIONS] if analysis.prediction else []
        with folder.writing(names, analysis.inputs):
            fit = _fit(analysis, folder, scheduler, resume)
            results = analysis.estimate(fit, scheduler)
            tables = [each.to_frame(**analysis.layout_of(each)) for each in results.values()]
            for name, table in zip(_table_names(list(results)), tables, strict=True):
                write_table(table, folder.aside / name)
            _write_fit(analysis, fit, folder.aside)
            try:
                if pages:
                    _write_pages(analysis, fit, next(iter(results.values())), folder.aside)
            finally:  # The tables are good even if a picture is not.
                written = folder.publish(
                    version=sae.__version__,
                    synthetic=analysis.tables.synthetic,
                    inputs=analysis.inputs,
                    warnings=warned,
                )
    _summarise(analysis, fit, tables[0])
    echo(f"Wrote to {out}: {', '.join(written)}")
    return fit.diagnostics.converged


def compare_files(paths: list[Path], out: Path | None) -> bool:
    """Fit each file, and print the ranking. Tell whether every fit converged."""
    if len({path.resolve() for path in paths}) < max(len(paths), 2):
        raise SpecificationError("compare needs two or more model files, each named once.")
    if out is not None:
        choose(dict.fromkeys([".csv", ".xlsx", ".parquet"]), out.suffix.lower(), "--out ending")
    distinct = len({path.stem for path in paths}) == len(paths)
    analyses, fits = {}, {}
    with ExitStack() as stack:
        for path in paths:  # All are read first, so that a slip in the last wastes no fit.
            with blamed(str(path)):
                analysis = stack.enter_context(open_analysis(path))
            if out is not None and out.resolve() in [p.resolve() for p in analysis.tables.files]:
                raise SpecificationError(f"--out would be written over an input of {path}.")
            analyses[path.stem if distinct else str(path)] = analysis
        for name, analysis in analyses.items():
            echo(f"Fitting {name} by {analysis.method} ...", err=True)
            with blamed(str(analysis.path)):
                fits[name] = analysis.fit()
    table = sae.compare(fits)
    table["converged"] = [fits[name].diagnostics.converged for name in table.index]
    shown = table[[column for column in [*_RANKING, "converged"] if column in table]]
    echo(shown.rename_axis(None).to_string(float_format="{:.2f}".format))
    if "elpd_diff_se" in table:
        echo("The best is first. A difference under 4, or under two of its se, settles nothing.")
    if any(analysis.tables.synthetic for analysis in analyses.values()):
        echo(_SYNTHETIC)
    if out is not None:
        write_table(table, out, index=True)
    return bool(table["converged"].all())


def _table_names(levels: list[str]) -> list[str]:
    return ["estimates.csv", *(f"estimates_{name}.csv" for name in levels[1:])]


def _fit(analysis: Analysis, folder: Folder, scheduler: str | None, resume: bool) -> Fit[Any]:
    if resume and folder.holds_fit(analysis.fit_key):
        echo(f"Reusing {folder.path / FIT}.", err=True)
        fit = sae.load(folder.path / FIT)
        if fit.diagnostics.problems:
            warn(" ".join(fit.diagnostics.problems))
        return fit
    if resume:
        echo(f"{folder.path} holds no fit of this model to these data.", err=True)
    echo(f"Fitting {analysis.path} by {analysis.method} ...", err=True)
    fit = analysis.fit(scheduler)
    folder.keep_fit(fit, analysis.fit_key)
    return fit


def _write_fit(analysis: Analysis, fit: Fit[Any], folder: Path) -> None:
    table = fit.parameters(analysis.layout.get("level", 0.95)).rename_axis("parameter")
    write_table(table, folder / "parameters.csv", index=True)
    about = {"method": fit.method, "seed": fit.seed}
    write_json(fit.diagnostics.to_dict() | about, folder / "diagnostics.json")
    for term in (term for term in fit.fitted_terms() if term.is_shaped):
        values = fit.effect(term.name, level=analysis.layout.get("level", 0.95))
        write_table(values, folder / f"effect_{_UNSAFE.sub('_', term.name)}.csv")
    if analysis.prediction:
        with blamed("[predict]"):
            predicted = fit.predict(**analysis.prediction)
        write_table(predicted.to_frame(**analysis.layout), folder / _PREDICTIONS)
    if hasattr(fit, "impacts"):
        write_table(fit.impacts(), folder / "impacts.csv", index=True)


def _write_pages(analysis: Analysis, fit: Fit[Any], estimates: Estimates, folder: Path) -> None:
    from bayes_sae.reporting.baselines import census_baselines
    from bayes_sae.reporting.plots.canvas import literal

    shapes = analysis.shapes if analysis.model.area in estimates.keys else None
    if shapes is not None:
        shown = {k: v for k, v in analysis.layout.items() if k != "level"}
        figure = sae.plots.choropleth(estimates, shapes, **shown, **_panels(estimates, analysis))
        title = ": ".join(filter(None, [literal(analysis.title, 100), figure.get_suptitle()]))
        figure.suptitle(title, x=0.01, ha="left", fontsize="medium")
        with atomic(folder / "map.png") as scratch:
            figure.savefig(scratch, dpi=150, bbox_inches="tight")
    fit.report(
        folder / "report.html",
        estimates=estimates,
        shapes=shapes,
        cross_check=census_baselines(fit, estimates, analysis.options) or None,
        inputs=analysis.inputs,
        title=analysis.title,
        **analysis.layout,
    )


def _panels(estimates: Estimates, analysis: Analysis) -> dict[str, Any]:
    """For areas with several rows: maps of a dozen values of the last key, at the others' first."""
    area, table = analysis.model.area, estimates.domains
    others = [key for key in estimates.keys if key != area]
    if not others or not table[area].duplicated().any():
        return {}
    *fixed, last = others
    values = domains(table, last)[0][last]
    picked = np.unique(np.linspace(0, len(values) - 1, _MOST_MAPS).round().astype(int))
    where = {key: table[key].iloc[0] for key in fixed} | {last: values.iloc[picked].tolist()}
    return {"panels": last, "where": where}


def _summarise(analysis: Analysis, fit: Fit[Any], table: pd.DataFrame) -> None:
    verdict = "converged" if fit.diagnostics.converged else "did NOT converge"
    figures = fit.diagnostics.figures
    if {"r_hat", "ess_bulk", "ess_tail", "divergences"} <= set(figures):
        verdict += (
            f": R-hat at most {figures['r_hat']:.3f}, effective sample size at least "
            f"{min(figures['ess_bulk'], figures['ess_tail']):,.0f}, "
            f"{plural(figures['divergences'], 'divergence')}"
        )
    echo(f"The fit ({fit.method}, seed {fit.seed}) {verdict}.")
    for indicator, rows in table.groupby("indicator", sort=False):
        parts = [
            f"{plural(len(rows), 'estimate')} from {_round(rows['estimate'].min())} to "
            f"{_round(rows['estimate'].max())}",
            f"{rows['publishable'].sum():,} publishable "
            f"(CV at most {100 * analysis.layout.get('max_cv', 0.2):g}%)",
        ]
        if unsampled := int((rows["n"] == 0).sum()):
            parts.append(f"{unsampled:,} unsampled")
        echo(f"  {indicator}: {', '.join(parts)}")
    if analysis.tables.synthetic:
        echo(_SYNTHETIC)


def _round(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
