"""Threads over blocks of work, and batches of refits on any executor.

Both are cut without regard to the threads or the executor, and their results are used in order,
so no result depends on those. The data travel once for each batch.
"""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import linalg

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.blas import one_blas_thread

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_VARIABLE = "STATSMODELS_MSM_THREADS"
_DEFAULT_MOST = 4  # Python's lock is held between NumPy calls, which limits the gain
_SERIAL_PRODUCT = 250_000  # multiplications below which OpenBLAS starts no threads
_QUIET_BY_QR = range(26, 65)  # sizes at which only the default algorithm starts any
_WORTH_THREADS = 0.01  # seconds of work
_MOST_BATCHES = 16  # enough to keep a large machine busy, with few copies of the data
_LEAST_ITEMS = 4  # in a batch, to repay sending the data
_worker = threading.local()


def check_stop() -> None:
    """Leave off the work of this thread if whoever waited for it has gone, as on Ctrl-C."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


def _default_count() -> int:
    """Return the cores that this process, or this worker of Dask's, may use."""
    dask_task = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    if getattr(_worker, "alone", False) or hasattr(dask_task, "key"):
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, _DEFAULT_MOST, int(limit) or cores if limit.isdecimal() else cores)


def thread_count() -> int:
    """Return the number of threads asked for, or a default for this machine."""
    setting = os.environ.get(_VARIABLE)
    if not setting:
        return _default_count()
    if not setting.isdigit() or int(setting) < 1:
        raise ValueError(f"{_VARIABLE} must be a positive integer; got {setting!r}.")
    return int(setting)


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing each block's scratch arrays back to the system.

    Faulting them in again can cost more than the arithmetic. glibc keeps twice the
    largest chunk that it has seen freed, so one untouched array settles it.
    """
    np.empty(30 << 20, dtype=np.uint8)


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], serial: bool = False
) -> Iterator[Result]:
    """Yield function(item) in order, with few results pending at any time.

    `serial` says that the work is too little to repay the threads.
    """
    _keep_freed_memory()
    threads = min(thread_count(), len(items))
    if threads < 2 or serial or hasattr(_worker, "stop"):
        yield from map(function, items)
        return
    # A pool that outlived the call would deadlock in a forked child.
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "stop", stop))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(_submit(pool, function, item))
            if len(pending) > 2 * threads:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _submit(pool: Executor, function: Callable[[Item], Result], item: Item) -> Future[Result]:
    try:
        return pool.submit(function, item)
    except RuntimeError:  # once the main thread has ended, no other may start
        done: Future[Result] = Future()
    done.set_result(function(item))
    return done


def _result(future: Future[Result]) -> Result:
    while not future.done():  # on Windows, Ctrl-C cannot break a wait without a timeout
        futures.wait([future], timeout=0.2)
    return future.result()


class Pace:
    """Maps over the same kind of work again and again, in threads once it has proved slow."""

    def __init__(self) -> None:
        self._slow: bool | None = None

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], large: bool = False
    ) -> Iterator[Result]:
        """Yield function(item) in order. Work that is `large` need not first prove slow."""
        seconds = []

        def timed(item: Item) -> Result:
            began = time.perf_counter()
            result = function(item)
            seconds.append(time.perf_counter() - began)
            return result

        serial = len(items) <= 4 and not large if self._slow is None else not self._slow
        yield from ordered_map(timed, items, serial)
        self._slow = sum(seconds) > _WORTH_THREADS


def run_batches(
    work: Callable[[Shared, Sequence[Item]], Iterator[Result]],
    shared: Shared,
    items: Sequence[Item],
    executor: Executor | None,
    report: Callable[[str], None] | None,
) -> list[Result]:
    """Return one result for each item, from `work(shared, batch)` on every batch."""
    count = int(np.clip(len(items) // _LEAST_ITEMS, 1, _MOST_BATCHES))
    edges = np.linspace(0, len(items), count + 1).astype(int)
    batches = [items[a:b] for a, b in pairwise(edges)]
    results: list[Result] = []

    def progress(done: int) -> None:
        if report:
            report(f"{done} of {len(items)} refits done")

    job = partial(work, shared)
    if executor is None:
        for batch in batches:
            with one_blas_thread():
                results += job(batch)
            progress(len(results))
        return results
    tasks = [executor.submit(_collect, job, batch) for batch in batches]
    try:
        pending = set(tasks)
        done = 0
        while pending:
            # A wait without a timeout cannot be interrupted on every platform.
            finished, pending = futures.wait(pending, 0.2, futures.FIRST_COMPLETED)
            for future in finished:
                done += len(future.result())
                progress(done)
    finally:
        for future in tasks:
            future.cancel()
    return [result for future in tasks for result in future.result()]


def _collect(job: Callable[[Item], Iterator[Result]], batch: Item) -> list[Result]:
    """Start no threads unless the package's own variable asks: the executor has the cores."""
    before = getattr(_worker, "alone", False)
    _worker.alone = True
    try:
        with one_blas_thread():
            return list(job(batch))
    finally:
        _worker.alone = before


def inner_products(left: Floats, right: Floats) -> Floats:
    """Return left @ right.T, in slices too small to wake BLAS's own threads."""
    width = _SERIAL_PRODUCT // max(len(left) * len(right), 1)
    count = left.shape[1] // width if width >= 16 else 0
    if count == 0:
        return left @ right.T
    edge = count * width
    lefts = left[:, :edge].reshape(len(left), count, width).transpose(1, 0, 2)
    rights = right[:, :edge].reshape(len(right), count, width).transpose(1, 2, 0)
    return (lefts @ rights).sum(axis=0) + left[:, edge:] @ right[:, edge:].T


def wide_product(small: Floats, wide: Floats) -> Floats:
    """Return small @ wide, in slices too small to wake BLAS's own threads."""
    width = max(_SERIAL_PRODUCT // max(small.size, 1), 64)
    result = np.empty((len(small), wide.shape[1]))
    for at in range(0, wide.shape[1], width):
        np.matmul(small, wide[:, at : at + width], out=result[:, at : at + width])
    return result


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues and vectors, if it is small without waking BLAS.

    Once woken, its threads spin for a tenth of a second, and can halve the speed of a short fit.
    """
    if len(matrix) in _QUIET_BY_QR and np.isfinite(matrix).all():
        return linalg.eigh(matrix, driver="ev", check_finite=False)
    return np.linalg.eigh(matrix)
