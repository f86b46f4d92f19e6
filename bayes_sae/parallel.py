"""Running independent tasks on threads, processes or a Dask cluster, with the same result."""

import os
import pickle
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from bayes_sae.errors import FitError, SpecificationError, choose
from bayes_sae.progress import progress_bar, worker

T = TypeVar("T")
R = TypeVar("R")
# A way to submit a task for a future, and the number of tasks that can run at once.
Pool = tuple[Callable[[Any], Any], int]


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_cluster(scheduler: Any) -> bool:
    """Whether ``scheduler`` is a Dask client or address."""
    return ":" in scheduler if isinstance(scheduler, str) else hasattr(scheduler, "scheduler_info")


def run_tasks(
    function: Callable[[T], R],
    tasks: Iterable[T],
    *,
    scheduler: Any = None,
    label: str,
    progress: bool | None = None,
    total: int | None = None,
    uneven: bool = False,
) -> Iterator[R]:
    """Yield ``function(task)`` for each task, in order.

    ``scheduler`` is ``"threads"`` (the default), ``"serial"``, ``"processes"``, or a Dask client or
    address. Tasks are taken only a little ahead of the results, so they may come from a stream
    (``total`` then sizes the progress bar); further if they are ``uneven``, so that a long one
    leaves no worker idle. ``function`` is sent to each worker once: bind large shared data to it.
    Within a task, the default is to run serially and quietly.

    >>> list(run_tasks(abs, [-1, 2], label="Example"))
    [1, 2]
    """
    if getattr(worker, "busy", False):
        scheduler, progress = scheduler or "serial", False
    if is_cluster(scheduler):
        pool: Any = partial(_cluster, scheduler)
    else:
        pool = choose(_POOLS, "threads" if scheduler is None else scheduler, "scheduler")
    total = len(tasks) if isinstance(tasks, Sized) else total
    return _results(pool(function), tasks, progress_bar(label, total, progress), uneven)


def _results(pool: Any, tasks: Iterable[Any], bar: Any, uneven: bool) -> Iterator[Any]:
    pending: deque[Any] = deque()
    with pool as (submit, ahead), bar as advance:
        try:
            for task in tasks:
                pending.append(submit(task))
                if len(pending) > ahead * (4 if uneven else 1):
                    yield pending.popleft().result()
                    advance(1)
            while pending:
                yield pending.popleft().result()
                advance(1)
        finally:
            for future in pending:
                future.cancel()


def _call(function: Callable[[T], R], task: T) -> R:
    was_busy, worker.busy = getattr(worker, "busy", False), True
    try:
        return function(task)
    finally:
        worker.busy = was_busy


class _OneBlasThread:
    """Holds BLAS to one thread, as tasks or chains already fill the cores.

    The limit is the whole process's, so those who overlap share it, and the last one lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: dict[str, tuple[Any, int]] = {}

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        with self._lock:
            self._holders += 1
            for library in libraries:
                self._before.setdefault(library.filepath, (library, library.num_threads))
                library.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            while self._before and not self._holders:
                _, (library, threads) = self._before.popitem()
                library.set_num_threads(threads)


one_blas_thread = _OneBlasThread()


@contextmanager
def _serial(function: Callable[[Any], Any]) -> Iterator[Pool]:
    from concurrent.futures import Future

    def submit(task: Any) -> Any:
        future: Future[Any] = Future()
        future.set_result(_call(function, task))
        return future

    yield submit, 0


@contextmanager
def _threads(function: Callable[[Any], Any]) -> Iterator[Pool]:
    from concurrent.futures import ThreadPoolExecutor

    with one_blas_thread, ThreadPoolExecutor(core_count()) as pool:
        yield partial(pool.submit, partial(_call, function)), core_count()


def _install(pickled: bytes) -> None:
    worker.function = pickle.loads(pickled)
    one_blas_thread.__enter__()  # For the worker's whole life.


def _call_installed(task: bytes) -> Any:
    return _call_pickled(worker.function, task)


def _call_pickled(function: Callable[[Any], Any], task: bytes) -> Any:
    return _call(function, pickle.loads(task))


@contextmanager
def _processes(function: Callable[[Any], Any]) -> Iterator[Pool]:
    # Unlike Python's own pools, loky neither forks a process that has threads, which can
    # deadlock, nor runs the user's script again, which would need a main guard.
    from cloudpickle import dumps
    from loky import BrokenProcessPool, ProcessPoolExecutor

    # It replaces a worker that has grown, which loses no task.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="loky")
    pool = ProcessPoolExecutor(core_count(), initializer=_install, initargs=(dumps(function),))
    try:
        yield (lambda task: pool.submit(_call_installed, dumps(task))), 2 * core_count()
    except BrokenProcessPool as error:
        raise FitError(
            "A worker process stopped: it may have run out of memory, or have been unable to "
            'import a module that a task needs. Use scheduler="threads", which needs neither a '
            "copy of the data nor a new process."
        ) from error
    finally:
        pool.shutdown()


@contextmanager
def _cluster(scheduler: Any, function: Callable[[Any], Any]) -> Iterator[Pool]:
    from cloudpickle import dumps

    with ExitStack() as stack:
        client = (
            stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        )

        def send(call: Callable[..., Any], *arguments: Any) -> Any:
            # Dask advises scattering large inputs, but scattered data die with their worker.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                return client.submit(call, *arguments, pure=False)

        shared = send(pickle.loads, dumps(function))
        threads = max(sum(client.nthreads().values()), 1)
        yield (lambda task: send(_call_pickled, shared, dumps(task))), 2 * threads


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise SpecificationError(
            "Running on a cluster needs Dask: pip install 'bayes-sae[cluster]'."
        ) from error
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecificationError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address, or leave "
            "scheduler out to run on this machine."
        ) from error


_POOLS = {"threads": _threads, "serial": _serial, "processes": _processes}
