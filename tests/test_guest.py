"""The package is a guest in the process: it leaves its filters alone, and keeps to its limits."""

import io
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsmodels_msm
from statsmodels_msm import (
    DataWarning,
    IdentificationWarning,
    MultiStateMarkov,
    MultiStateMarkovResults,
    simulate,
)
from statsmodels_msm._messages import warn, withheld
from statsmodels_msm.numerics import blas
from statsmodels_msm.numerics.threads import run_batches, thread_count
from tests import studies


def test_no_module_touches_the_warning_filters():
    touching = re.compile(r"catch_warnings|simplefilter|filterwarnings|resetwarnings")
    files = Path(statsmodels_msm.__file__).parent.rglob("*.py")
    assert [file.name for file in files if touching.search(file.read_text("utf-8"))] == []


def test_a_warning_is_withheld_in_its_own_thread_alone():
    with withheld(DataWarning) as held, ThreadPoolExecutor(1) as other:
        warn("ours", DataWarning)
        with pytest.warns(DataWarning, match="theirs"):
            other.submit(warn, "theirs", DataWarning).result()
    assert held == [("ours", DataWarning)]


def test_loading_does_not_repeat_a_tables_warning():
    data = simulate(["a<->b"], [-1, -1], visits=range(4), n=50, rng=0)
    with pytest.warns(DataWarning):
        model = MultiStateMarkov.from_formula(
            "state ~ time", data[::-1], subject="id", transitions=["a<->b"]
        )
    file = io.BytesIO()
    model.fit().save(file)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert MultiStateMarkovResults.load(io.BytesIO(file.getvalue())).converged


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("STATSMODELS_MSM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return monkeypatch


@pytest.mark.parametrize(("limit", "count"), [("1", 1), ("3,1", 3), ("64", 4), ("", 4), ("0", 4)])
def test_the_limit_on_threads(eight_cores, limit, count):
    eight_cores.setenv("OMP_NUM_THREADS", limit)
    assert thread_count() == count
    eight_cores.setenv("STATSMODELS_MSM_THREADS", "6")
    assert thread_count() == 6


def test_an_executors_task_uses_one_thread(eight_cores):
    def work(_, items):
        return (thread_count() for _ in items)

    with ThreadPoolExecutor(1) as executor:
        assert run_batches(work, None, [0], executor, None) == [1]
        assert executor.submit(thread_count).result() == 4


def test_a_thread_may_outlive_the_main_one():
    program = """
import threading
from statsmodels_msm.numerics.threads import ordered_map
def work():
    threading.main_thread().join()
    print(sum(ordered_map(abs, range(10))))
threading.Thread(target=work).start()
"""
    environment = os.environ | {"STATSMODELS_MSM_THREADS": "2"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.stdout.split() == [b"45"], run.stderr


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e12])
def test_vast_counts_fit_and_bootstrap_as_small_ones_do(scale):
    counts = {"ww": 7 * scale, "wi": 2 * scale, "iw": scale, "ii": 3 * scale}
    rows = [(key, time, key[time], count) for key, count in counts.items() for time in (0, 1)]
    data = pd.DataFrame(rows, columns=["id", "time", "state", "count"])
    results = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=["w<->i"], weights="count"
    ).fit()
    moved = np.array([2 / 9, 1 / 4])
    exact = np.log(-np.log(1 - moved.sum()) * moved / moved.sum())
    assert (np.abs(results.params - exact) < 0.01 * results.bse).all()
    np.testing.assert_allclose(results.bootstrap(100, rng=0).bse, results.bse, rtol=0.25)


def test_vast_counts_leave_the_same_parameters_open():
    moves = ["1<->2", "1->3", "2->3", "2->4", "5->1"]
    data = studies.illness(150).assign(count=1e12)
    with pytest.warns(IdentificationWarning):
        one, many = (
            studies.model(data, transitions=moves, weights=w).fit() for w in (None, "count")
        )
    assert many.converged
    assert many.unidentified == one.unidentified
    np.testing.assert_allclose(many.bse * 1e6, one.bse, rtol=1e-4)


@pytest.mark.parametrize("size", [1e6, 1e10])
def test_vast_counts_leave_the_mean_of_random_effects_identified(size):
    log_rates = np.random.default_rng(0).normal(-1.5, 1, 20)
    moved = np.round(size * -np.expm1(-np.exp(log_rates)))
    rows = [
        (f"{region}{end}", time, state, region, count)
        for region in range(20)
        for end, count in (("b", moved[region]), ("a", size - moved[region]))
        for time, state in enumerate("a" + end)
    ]
    data = pd.DataFrame(rows, columns=["id", "time", "state", "region", "count"])
    results = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions={"a->b": "random(region)"}, weights="count"
    ).fit()
    assert results.params.iloc[0] == pytest.approx(log_rates.mean(), abs=1e-3)
    assert results.bse.iloc[0] == pytest.approx(log_rates.std(ddof=1) / 20**0.5, rel=0.01)


def test_openblas_has_one_thread_during_a_fit_and_then_its_own_number(monkeypatch):
    counts = [4]
    monkeypatch.setattr(blas, "_controls", lambda: [(lambda: counts[-1], counts.append)])
    with blas.one_blas_thread(), pytest.raises(ValueError, match="tol"):
        studies.model().fit(tol=0)
    assert counts == [4, 1, 4]


def test_the_openblas_of_a_wheel_is_found():
    assert blas._controls() or not list(Path(f"{np.__path__[0]}.libs").glob("*openblas*"))
