"""Threads and executors change no answer, and stop when told."""

import multiprocessing
import threading
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm.numerics.threads import ordered_map
from tests import studies


def answers(model, executor):
    results = model.fit(smoothing_grid=np.logspace(-1, 3, 9), executor=executor)
    return (
        results.smoothing_path,
        results.bootstrap(8, executor=executor).params,
        pd.DataFrame([results.check_moves(nrep=8, executor=executor).pvalue]),
    )


@pytest.fixture(scope="module")
def alone():
    model = studies.model(transitions={**studies.FORMULAS, "2->1": "pspline(t, k=5) + center(x)"})
    return model, answers(model, None)


def same(alone, executor):
    for found, wanted in zip(answers(alone[0], executor), alone[1], strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)


@pytest.mark.many_fits
def test_a_process_pool(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        same(alone, executor)


def test_a_thread_pool(alone):
    with ThreadPoolExecutor(3) as executor:
        same(alone, executor)


@pytest.mark.many_fits
def test_dask(alone, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="distributed|dask|tornado")
        from distributed import Client, LocalCluster

        place = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "local_directory": str(tmp_path),
        }
        with (
            LocalCluster(n_workers=1, threads_per_worker=2, **place) as cluster,
            Client(cluster) as client,
        ):
            same(alone, client.get_executor())


class Stuck(Executor):
    """Takes work and never does it. The user presses Ctrl-C during the first batch."""

    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(Future())
        if len(self.futures) == 1:
            self.futures[0].set_exception(KeyboardInterrupt())
        return self.futures[-1]


def test_work_goes_in_few_batches_and_an_interrupt_cancels_them(fitted):
    executor = Stuck()
    with pytest.raises(KeyboardInterrupt):
        fitted.bootstrap(1000, executor=executor)
    assert len(executor.futures) == 16
    assert all(future.cancelled() for future in executor.futures[1:])


def test_an_interrupt_stops_the_threads(monkeypatch):
    monkeypatch.setenv("STATSMODELS_MSM_THREADS", "2")
    started, before = [], threading.active_count()

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(work, range(1000)))
    assert len(started) < 12
    assert threading.active_count() <= before


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    found = []
    for threads in "13":
        monkeypatch.setenv("STATSMODELS_MSM_THREADS", threads)
        results = studies.model(studies.illness(8000)).fit(cov_type="robust")
        assert len(results.model._problem.coarsest.blocks) >= 3
        found.append(
            [
                *results.params,
                *results.bse,
                *results.life_expectancy(1, 30, studies.PROFILE).matrix("se").loc[1],
            ]
        )
    assert found[0] == found[1]
