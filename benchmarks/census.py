"""A Bayesian poverty map against its floor: scanning the census plus the bare float32 product.

    python -m benchmarks.census [--scale 0.1] [--shuffle] [--gini] [--growth] [--dask]

The census is synthetic. A nested-error model is fitted to its survey by NUTS, and what is timed is
``fit.estimates``. Every measurement runs in a fresh process, after a warm-up on a small census, so
that its peak memory is its own.
"""

import argparse
import pickle
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bayes_sae as sae
from bayes_sae.parallel import run_tasks
from benchmarks.measuring import apart, peak_gb, timed

RECORDS, BATCH, DRAWS = 4_266_953, 131_072, 1_000
LINE, BLOCKED = 950.0, 4 * BATCH
WARM_UP = 24_000  # records, enough to load every kernel


def generate(path, records, shuffle):
    """Write a census. Shuffling goes 4.3 million records at a time, each lot from every area."""
    data = sae.datasets.synthetic_census(path, records=records)
    assert data.poverty_line == LINE
    if shuffle:
        lots, rng = max(round(records / RECORDS), 1), np.random.default_rng(0)
        ordered = pq.ParquetFile(path.replace(path.with_name("ordered.parquet")))
        with pq.ParquetWriter(path, ordered.schema_arrow, write_page_checksum=True) as writer:
            for lot in range(lots):
                table = pa.Table.from_batches(b[lot::lots] for b in ordered.iter_batches(BATCH))
                writer.write_table(table.take(rng.permutation(len(table))), BATCH)
    return data


def prepare(path, form, scale):
    """A census, with its survey beside it. In ``"blocks"`` of 20 it is cut to fit in memory."""
    data = generate(path, round(RECORDS * scale), form == "shuffled")
    path.with_suffix(".pickle").write_bytes(pickle.dumps((data.formula, data.survey)))
    small = path.with_name("small.parquet")
    sae.datasets.synthetic_census(small, records=WARM_UP, areas=4)
    for each in [small, *[path] * (form == "blocks")]:
        table = pq.read_table(each).slice(0, BLOCKED)
        pq.write_table(table.append_column("block", [np.arange(len(table)) // 20]), each, BATCH)


def fit_survey(data, path, variance):
    model = sae.NestedError(
        data.formula, data.survey, area="area", transform="log", residual_variance=variance
    )
    fit, seconds, _ = timed(model.fit, seed=1, progress=False)
    fit.save(path.with_name("fit.nc"))
    found = poverty(fit, path).to_frame().query("indicator == 'headcount'").merge(data.truth)
    covered = found["headcount"].between(found["lower"], found["upper"]).mean()
    return f"NUTS took {seconds:.1f} s. Intervals hold {covered:.1%} of the true headcounts."


def floor(fit, census):
    file = pq.ParquetFile(census)
    for _ in file.iter_batches(BATCH, columns=["area", *fit.model.design.columns]):
        pass
    x = np.ascontiguousarray(fit.model.design.matrix[:4_096], np.float32)
    beta = np.ascontiguousarray(fit.posterior.coefficients[:DRAWS].T, np.float32)

    def product(tiles):
        buffer = np.empty((len(x), DRAWS), np.float32)
        for _ in tiles:
            np.matmul(x, beta, out=buffer)

    tiles = np.array_split(np.arange(round(file.metadata.num_rows / len(x))), 8)
    list(run_tasks(product, tiles, label="Floor", progress=False))


def poverty(fit, census, **options):
    options = {"indicators": ["headcount", "gap", "mean"], "draws": DRAWS} | options
    return fit.estimates(census, poverty_line=LINE, progress=False, **options)


inequality = partial(
    poverty, indicators=["gini", "quantile_0.1", "median", "quantile_0.9"], draws=200
)


def measure(job, path, cluster=False):
    fit, options = sae.load(path.with_name("fit.nc")), {}
    if cluster:
        from distributed import Client

        options["scheduler"] = Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
    with warnings.catch_warnings(action="ignore", category=sae.SAEWarning):  # It lacks most areas.
        for _ in range(4 if cluster else 1):  # So that every worker has had a task.
            job(fit, path.with_name("warm.parquet"), **options)
    _, wall, cpu = timed(job, fit, path, **options)
    if cluster:
        options["scheduler"].close()
    return wall, cpu, peak_gb()


def report(label, result, base=None, against=""):
    wall, cpu, memory = result
    ratio = f"  {wall / base[0]:.2f}x {against} ({cpu / base[1]:.2f}x in CPU)" if base else ""
    print(f"{label:44}{wall:7.2f} s{cpu:8.2f} s CPU{memory:6.2f} GB{ratio}", flush=True)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="share of 4,266,953 records")
    parser.add_argument("--shuffle", action="store_true", help="put the rows in random order")
    parser.add_argument("--variance", default="common", help="the model's residual_variance")
    parser.add_argument("--weights", action="store_true", help="also household-size weights")
    parser.add_argument("--gini", action="store_true", help="also Gini and quantiles")
    parser.add_argument("--growth", action="store_true", help="also ten times the records")
    parser.add_argument("--dask", action="store_true", help="also a two-worker local cluster")
    asked = parser.parse_args()
    records, people = round(RECORDS * asked.scale), {"weights": "household_size"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "census.parquet"
        data = apart(generate, path, records, asked.shuffle)
        sae.datasets.synthetic_census(path.with_name("warm.parquet"), records=WARM_UP, areas=4)
        print(f"{data}, 44 coefficients")
        print(apart(fit_survey, data, path, asked.variance))
        base = report("Floor, 1,000 draws", apart(measure, floor, path))
        local = apart(measure, poverty, path)
        report("Headcount, gap and mean, 1,000 draws", local, base, "the floor")
        if asked.weights:
            result = apart(measure, partial(poverty, **people), path)
            report("The same with household-size weights", result, base, "the floor")
        if asked.gini:
            report("Gini and three quantiles, 200 draws", apart(measure, inequality, path))
        if asked.gini and asked.weights:
            result = apart(measure, partial(inequality, **people), path)
            report("The same with household-size weights", result)
        if asked.dask:
            result = apart(measure, poverty, path, True)
            report("On Dask (CPU and memory of the client)", result, local, "local")
        if asked.growth:
            apart(generate, path, 10 * records, asked.shuffle)
            report("Ten times the records", apart(measure, poverty, path), local, "the time")


if __name__ == "__main__":
    main()
