import itertools
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayes_sae.errors import DataError, FitError, SpecificationError
from bayes_sae.parallel import core_count, run_tasks


@pytest.mark.parametrize(
    "scheduler", [None, "serial", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_results_keep_their_order_and_errors_their_type(scheduler):
    def square(k):
        if k == 20:
            raise DataError("twenty")
        return k * k

    results = run_tasks(square, range(30), scheduler=scheduler, label="Test", progress=True)
    assert list(itertools.islice(results, 20)) == [k * k for k in range(20)]
    with pytest.raises(DataError, match="twenty"):
        next(results)


def test_a_stream_is_read_only_a_little_ahead():
    stream = itertools.count()
    results = run_tasks(abs, stream, label="Test")
    next(results)
    results.close()
    assert next(stream) <= core_count() + 1


def test_tasks_within_a_task_stay_on_its_thread():
    def outer(_):
        inner = run_tasks(lambda _: threading.get_ident(), range(3), label="Inner")
        return set(inner) == {threading.get_ident()}

    assert all(run_tasks(outer, range(4), label="Outer"))


def test_an_unknown_scheduler_is_refused_at_once():
    with pytest.raises(SpecificationError, match="Did you mean 'threads'"):
        run_tasks(abs, [1], scheduler="thread", label="Test")


def test_the_last_of_overlapping_runs_gives_blas_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        first, second = (run_tasks(np.sqrt, range(3), label="Test") for _ in range(2))
        next(first), next(second)
        first.close()
        assert threads() <= {1}
        second.close()
        assert threads() == before


def test_processes_need_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from bayes_sae.parallel import run_tasks\n"
        "print('started')\n"
        "large = bytes(10**6)\n"
        "def work(k):\n"
        "    return len(large) + k\n"
        "print(list(run_tasks(work, range(2), scheduler='processes', label='Test')))\n"
    )
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=120, env=variables
    )
    assert (done.stdout, done.stderr) == ("started\n[1000000, 1000001]\n", "")


def test_a_worker_that_dies_is_reported():
    with pytest.raises(FitError, match="worker process stopped"):
        list(run_tasks(os._exit, [1], scheduler="processes", label="Test"))
