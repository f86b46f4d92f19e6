"""Nested-error REML against statsmodels' MixedLM, and Census EB with its bootstrap.

    python -m benchmarks.nested_classical [--census] [--scale 0.1]

The survey (18,383 households, 44 coefficients) and the census are synthetic. Both sides are timed
in CPU seconds, from arrays and from a formula, and must reach the same estimates.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_sae import NestedError
from bayes_sae.data.ids import id_codes
from bayes_sae.datasets.synthetic import synthetic_census
from bayes_sae.frequentist.nested_error.likelihood import maximum_likelihood
from bayes_sae.frequentist.nested_error.sample import Sample
from benchmarks.measuring import apart, peak_gb

RECORDS = 4_266_953


def timed(function, repeats):
    """The median CPU time after a warm-up, and the result."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return np.median(times[1:]), result


def model_of(data):
    return NestedError(data.formula, data.survey, area="area", transform="log")


def against_statsmodels(seed):
    from statsmodels.regression.mixed_linear_model import MixedLM

    data = synthetic_census(records=200_000, seed=seed)
    model = model_of(data)
    x, y, areas = model.matrix, np.log(model.y), id_codes(model.data["area"])[0]
    ours, fit = timed(lambda: maximum_likelihood(Sample(x, areas), y), 5)
    theirs, peer = timed(lambda: MixedLM(y, x, areas).fit(), 3)
    sample = Sample(x, areas)
    refit, _ = timed(lambda: maximum_likelihood(sample, y), 5)
    whole, _ = timed(lambda: model_of(data).fit("reml"), 3)
    fresh = [model_of(data) for _ in range(4)]
    fitting, _ = timed(lambda: fresh.pop().fit("reml"), 3)
    formula = "np.log({}) ~{}".format(*data.formula.split("~"))
    peer_whole, _ = timed(
        lambda: MixedLM.from_formula(formula, data.survey, groups="area").fit(), 1
    )
    np.testing.assert_allclose(fit.coefficients, peer.fe_params, atol=1e-4)
    np.testing.assert_allclose(fit.variances[[0, 2]], [peer.cov_re[0, 0], peer.scale], rtol=2e-3)
    assert fit.log_likelihood > peer.llf - 1e-6
    print(
        f"seed {seed}, {x.shape}: "
        f"arrays {ours:.3f} s against {theirs:.2f} s ({theirs / ours:.0f}x); "
        f"formula {whole:.3f} s against {peer_whole:.2f} s ({peer_whole / whole:.0f}x); "
        f"fit() alone {fitting:.3f} s ({theirs / fitting:.0f}x); "
        f"a bootstrap refit {refit * 1e3:.1f} ms"
    )


def census_eb(data, path):
    wall, cpu = time.perf_counter(), time.process_time()
    fit = model_of(data).fit("reml", seed=1)
    line = 0.6 * data.survey[data.formula.split("~")[0].strip()].median()
    fit.estimates(path, indicators=["headcount", "gap", "mean"], poverty_line=line, replicates=200)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return f"Census EB, 200 replicates: {wall:.1f} s ({cpu:.1f} CPU s), peak {peak_gb():.2f} GB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--census", action="store_true", help="time Census EB instead")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the census to use")
    arguments = parser.parse_args()
    if arguments.census:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "census.parquet"
            data = apart(synthetic_census, path, records=int(RECORDS * arguments.scale))
            print(apart(census_eb, data, path))
    else:
        with threadpool_limits(1):
            for seed in range(3):
                against_statsmodels(seed)
