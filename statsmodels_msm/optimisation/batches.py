"""Independent refits, run here or on any executor.

Work is cut into batches without regard to the executor, so the answer does not
depend on it, and the data travel once for each batch.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from statsmodels_msm.numerics.threads import one_thread

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BATCHES = 16  # enough to keep a large machine busy, with few copies of the data
_LEAST_ITEMS = 4  # in a batch, to repay sending the data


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
            results += job(batch)
            progress(len(results))
        return results
    futures = [executor.submit(_collect, job, batch) for batch in batches]
    try:
        pending = set(futures)
        done = 0
        while pending:
            # A wait without a timeout cannot be interrupted on every platform.
            finished, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in finished:
                done += len(future.result())
                progress(done)
    finally:
        for future in futures:
            future.cancel()
    return [result for future in futures for result in future.result()]


def _collect(job: Callable[[Item], Iterator[Result]], batch: Item) -> list[Result]:
    with one_thread():  # the executor has the cores
        return list(job(batch))
