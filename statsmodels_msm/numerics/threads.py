"""Threads over blocks of work.

Blocks are cut without regard to the number of threads and their results are used
in order, so no result depends on that number.
"""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from scipy import linalg

from statsmodels_msm.numerics.arrays import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

_VARIABLE = "STATSMODELS_MSM_THREADS"
_DEFAULT_MOST = 4  # Python's lock is held between NumPy calls, which limits the gain
_SERIAL_PRODUCT = 250_000  # multiplications below which OpenBLAS starts no threads
_QUIET_BY_QR = range(26, 65)  # sizes at which only the default algorithm starts any
_WORTH_THREADS = 0.01  # seconds of work
_worker = threading.local()


def check_stop() -> None:
    """Leave off the work of this thread if whoever waited for it has gone, as on Ctrl-C."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


@contextmanager
def one_thread() -> Iterator[None]:
    """Start no threads from this one, unless the package's own variable asks for them."""
    before = getattr(_worker, "alone", False)
    _worker.alone = True
    try:
        yield
    finally:
        _worker.alone = before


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
        wait([future], timeout=0.2)
    return future.result()


class Pace:
    """Maps over the same kind of work again and again, in threads once it has proved slow."""

    def __init__(self) -> None:
        self._slow: bool | None = None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield function(item) in order."""
        seconds = []

        def timed(item: Item) -> Result:
            began = time.perf_counter()
            result = function(item)
            seconds.append(time.perf_counter() - began)
            return result

        serial = len(items) <= 4 if self._slow is None else not self._slow
        yield from ordered_map(timed, items, serial)
        self._slow = sum(seconds) > _WORTH_THREADS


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
