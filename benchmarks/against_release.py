"""This checkout against an earlier commit, job by job, in one run.

    python -m benchmarks.against_release COMMIT [--jobs nested census ...]

Each job runs in a fresh process on each side, after a small one has loaded the kernels. New York
takes five seeds, but one for the first release, which is too slow for more. A census job and its
floor take turns, three times or for a minute, and the quickest of each counts. Memory is that
of the first turn.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from operator import attrgetter
from pathlib import Path
from statistics import median

from benchmarks.measuring import apart, peak_gb, timed

ROOT = Path(__file__).parents[1]


def sampled(case, folder, seeds=1):
    from benchmarks import sampling

    model = getattr(sampling, case)()[0]
    sampling.gilan()[0].fit(seed=1)
    if case == "nested":
        model.fit(seed=0, draws=10, tune=10, chains=1)
    fits, seconds, _ = zip(*(timed(model.fit, seed=1 + k) for k in range(seeds)), strict=True)
    speed = sum(fit.parameters()["ess_bulk"].min() for fit in fits) / sum(seconds)
    reruns = sum(fit.diagnostics.runs - 1 for fit in fits)
    return {"seconds": sum(seconds) / seeds, "ESS/s": speed, "reruns": reruns}


def maps(folder):
    from bayes_sae.bayes import nuts
    from benchmarks.growth import SHORT, bym2

    bym2(16).fit(seed=1)
    nuts.MOST_RUNS = 1
    small, large = [], []
    while len(large) < 3 and sum(large) < 60:
        small.append(timed(bym2(1_900).fit, seed=1, **SHORT)[1])
        large.append(timed(bym2(19_000).fit, seed=1, **SHORT)[1])
    return {"seconds": median(large), "growth": median(large) / median(small)}


def panel(folder):
    """The release has no interaction for this method, so its side has dummies for the years."""
    from benchmarks.space_time import county_panel

    return {"seconds": timed(county_panel(None if _is_first() else 4).fit, "laplace", seed=1)[1]}


def _is_first():
    import bayes_sae as sae

    return sae.__version__ == "0.1.0"


def areas(folder):
    from benchmarks.growth import fay_herriot

    fay_herriot(3_000).fit(seed=1, draws=10, tune=10, chains=1)
    fit, seconds, _ = timed(fay_herriot(30_000).fit, seed=1)
    fit.estimates()
    return {"seconds": seconds}


def census(job, folder, *, adaptive=False, errors="normal", form="sorted", **options):
    import bayes_sae as sae
    from benchmarks import census

    path, small = Path(folder, f"{form}.parquet"), Path(folder, "small.parquet")
    if not path.exists():
        apart(census.prepare, path, form, float(os.environ["SCALE"]))
    formula, survey = pickle.loads(path.with_suffix(".pickle").read_bytes())
    if adaptive and not _is_first():
        model = sae.NestedError.adaptive(formula, survey, path, area="area")
    else:
        model = sae.NestedError(formula, survey, area="area", transform="log", errors=errors)
    # Student-t errors sample slowly, and only the census is timed for them.
    length = {} if errors == "normal" else {"chains": 1, "tune": 100}
    model.fit(seed=0, draws=10, tune=10, chains=1)
    fit, fitting, _ = timed(model.fit, seed=1, **length)
    getattr(census, job)(fit, small, **options)
    times, floors, memory = [], [], None
    while len(times) < 3 and sum(times) < 60:
        times.append(timed(getattr(census, job), fit, path, **options)[1])
        memory = memory or peak_gb()
        floors.append(timed(census.floor, fit, path)[1])
    return {"seconds": min(times), "floors": min(times) / min(floors), "fit": fitting, "GB": memory}


def script(folder):
    from benchmarks.start_up import SCRIPT

    run = partial(subprocess.run, [sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    return {"seconds": min(timed(run, cwd=folder)[1] for _ in range(2))}


JOBS = {case: partial(sampled, case) for case in ("gilan", "scotland", "nested")} | {
    "new_york": lambda folder: sampled("new_york", folder, 1 if _is_first() else 5),
    "maps": maps,
    "panel": panel,
    "fay_herriot": areas,
    "census": partial(census, "poverty"),
    "adaptive": partial(census, "poverty", adaptive=True),
    "shuffled": partial(census, "poverty", form="shuffled"),
    "weights": partial(census, "poverty", weights="household_size"),
    "blocks": partial(census, "poverty", form="blocks", by="block"),
    "student": partial(census, "poverty", errors="student_t"),
    "gini": partial(census, "inequality"),
    "script": script,
}


def measure(job, folder):
    import bayes_sae as sae

    if _is_first():  # The benchmarks read the design, which was private there.
        sae.GLMM.design = sae.NestedError.design = property(attrgetter("_design"))
    found = JOBS[job](folder)
    found.setdefault("GB", peak_gb())
    print(json.dumps({k: round(v, 2) for k, v in found.items()}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--scale", default="1", help="share of the national census")
    parser.add_argument("--only", choices=["earlier", "now"], help="run one side")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", asked.commit, "bayes_sae"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        for job in asked.jobs:
            code = f"from benchmarks.against_release import measure; measure({job!r}, {folder!r})"
            for side, home in {"earlier": earlier, "now": ROOT}.items():
                if asked.only not in (None, side):
                    continue
                env = os.environ | {"PYTHONPATH": f"{home}{os.pathsep}{ROOT}", "SCALE": asked.scale}
                command = [sys.executable, "-W", "ignore", "-c", code]
                found = subprocess.check_output(command, cwd=folder, env=env, text=True)
                print(f"{job:12}{side:8}{found.strip()}", flush=True)


if __name__ == "__main__":
    main()
