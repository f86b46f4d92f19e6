"""The wait from process start to Scotland's estimates, with empty caches and with warm ones.

    python -m benchmarks.start_up [--repeats 3]

The peer is the usual PyMC recipe of plain_pymc.py. A Python script stops at the estimates, as the
peer does; the command also saves the fit, computes criteria and draws the report.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import timed
from tests import published, shared

TABLE, EDGES = (shared.path(f"data/scotland{end}.csv") for end in ("", "_edges"))
SCRIPT = f"""
import bayes_sae as sae
effect = sae.BYM2(sae.neighbours.from_edges({str(EDGES)!r}))
priors = dict(beta=sae.Prior("Normal", sigma=1), bym2_sigma=sae.Prior("HalfNormal", sigma=1),
              bym2_rho=sae.Prior("Beta", alpha=0.5, beta=0.5))
fit = sae.GLMM("observed ~ I(aff / 10)", sae.read_table({str(TABLE)!r}), area="id",
               exposure="expected", effects=effect, priors=priors).fit(seed=1)
assert fit.diagnostics.converged
print(*fit.estimates().to_frame()["estimate"])
"""
MODEL = f"""
data = {{ table = '{TABLE}', area = "id" }}
neighbours.edges = '{EDGES}'
model = {{ kind = "glmm", formula = "observed ~ I(aff / 10)", exposure = "expected", effects = "bym2" }}
fit.seed = 1
"""  # noqa: E501


def run(arguments, folder):
    caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "XDG_CACHE_HOME": f"{folder}/cache"}
    caches["PYTENSOR_FLAGS"] = f"base_compiledir={folder}/pytensor"
    options = {"env": os.environ | caches, "cwd": folder, "capture_output": True, "check": True}
    done, seconds, _ = timed(subprocess.run, [sys.executable, *map(str, arguments)], **options)
    return seconds, done.stdout


def compilations():
    """How often numba compiles while new data are fitted in a process that has fitted once."""
    from numba.core import event

    published.scotland().fit(seed=1)
    model = published.scotland()
    other = model.arguments() | {"data": model.data.assign(observed=model.data["observed"] + 1)}
    with event.install_recorder("numba:compile") as recorded:
        type(model)(**other).fit(seed=2)
    return len(recorded.buffer) + ("pytensor" in sys.modules)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    sides = {
        "PyMC": [Path(__file__).with_name("plain_pymc.py"), TABLE, EDGES],
        "script": ["-c", SCRIPT],
        "command": ["-m", "bayes_sae", "run", "model.toml"],
        "command --no-report": ["-m", "bayes_sae", "run", "model.toml", "--no-report"],
        "--help": ["-m", "bayes_sae", "--help"],
        "import pandas": ["-c", "import pandas"],
    }
    rows, printed = [], {}
    for _ in range(parser.parse_args().repeats):
        for name, arguments in sides.items():
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "model.toml").write_text(MODEL)
                (cold, _), (warm, printed[name]) = run(arguments, folder), run(arguments, folder)
            rows.append({"side": name, "cold": cold, "warm": warm})
    ours, theirs = (np.array(printed[name].split(), float) for name in ("script", "PyMC"))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)
    table = pd.DataFrame(rows).groupby("side", sort=False).median()
    print(table.join((table / table.loc["PyMC"]).add_suffix(" / PyMC")).round(2))
    print("Compilations in a refit:", compilations())


if __name__ == "__main__":
    main()
