"""This checkout against an earlier commit, job by job, in one run.

    python -m benchmarks.against_release COMMIT [--jobs nested census ...]

Each job runs in a fresh process on each side, after a small one has loaded the kernels.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from operator import attrgetter
from pathlib import Path

from benchmarks.measuring import peak_gb, timed

ROOT = Path(__file__).parents[1]


def sampled(case, folder):
    from benchmarks import sampling

    model = getattr(sampling, case)()[0]
    sampling.gilan()[0].fit(seed=1)
    if case == "nested":
        model.fit(seed=0, draws=10, tune=10, chains=1)
    fit, seconds, _ = timed(model.fit, seed=1)
    speed = fit.parameters()["ess_bulk"].min() / seconds
    return {"seconds": seconds, "ESS/s": speed, "runs": fit.diagnostics.runs}


def areas(folder):
    from benchmarks.growth import fay_herriot

    fay_herriot(3_000).fit(seed=1, draws=10, tune=10, chains=1)
    fit, seconds, _ = timed(fay_herriot(30_000).fit, seed=1)
    fit.estimates()
    return {"seconds": seconds}


def census(job, folder, *, adaptive=False, **options):
    import bayes_sae as sae
    from benchmarks import census

    path, small = Path(folder, "census.parquet"), Path(folder, "small.parquet")
    data = sae.datasets.synthetic_census(path, records=census.RECORDS)
    sae.datasets.synthetic_census(small, records=8_000, areas=4)
    if adaptive and hasattr(sae.NestedError, "adaptive"):
        model = sae.NestedError.adaptive(data.formula, data.survey, path, area="area")
    else:
        model = sae.NestedError(data.formula, data.survey, area="area", transform="log")
    model.fit(seed=0, draws=10, tune=10, chains=1)
    fit, fitting, _ = timed(model.fit, seed=1)
    getattr(census, job)(fit, small, **options)
    seconds = timed(getattr(census, job), fit, path, **options)[1]
    return {
        "seconds": seconds,
        "floors": seconds / timed(census.floor, fit, path)[1],
        "fit": fitting,
    }


def script(folder):
    from benchmarks.start_up import SCRIPT

    run = partial(subprocess.run, [sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    return {"seconds": min(timed(run, cwd=folder)[1] for _ in range(2))}


JOBS = {case: partial(sampled, case) for case in ("gilan", "scotland", "new_york", "nested")} | {
    "fay_herriot": areas,
    "census": partial(census, "poverty"),
    "adaptive": partial(census, "poverty", adaptive=True),
    "weights": partial(census, "poverty", weights="household_size"),
    "gini": partial(census, "inequality"),
    "script": script,
}


def measure(job, folder):
    import bayes_sae as sae

    if sae.__version__ == "0.1.0":  # The benchmarks read the design, which was private there.
        sae.GLMM.design = sae.NestedError.design = property(attrgetter("_design"))
    print(json.dumps({k: round(v, 2) for k, v in (JOBS[job](folder) | {"GB": peak_gb()}).items()}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", asked.commit, "bayes_sae"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        for job in asked.jobs:
            code = f"from benchmarks.against_release import measure; measure({job!r}, {folder!r})"
            for side, home in {"earlier": earlier, "now": ROOT}.items():
                env = os.environ | {"PYTHONPATH": f"{home}{os.pathsep}{ROOT}"}
                command = [sys.executable, "-W", "ignore", "-c", code]
                found = subprocess.check_output(command, cwd=folder, env=env, text=True)
                print(f"{job:12}{side:8}{found.strip()}", flush=True)


if __name__ == "__main__":
    main()
