"""Every pair of options, crossed with every output: what must not matter does not."""

import inspect
import io
import os
from functools import cache, partial

import numpy as np
import pytest

from statsmodels_msm import MultiStateMarkovResults
from tests.crossed import options, outputs
from tests.crossed.outputs import (
    counts,
    drawn,
    likelihoods,
    resampled,
    simulated,
    with_rows,
    without_rows,
)

CASES = options.covering_cases()
PLAINEST = {name: values[0] for name, values in options.OPTIONS.items()}
CASES.append(
    PLAINEST | {"extra": "background", "scheme": "mixed", "censoring": True, "dates": True}
)
COUNTED = options.counted_cases()
CASES += COUNTED if os.environ.get("MSM_CROSS_ALL") else COUNTED[3:5]  # the quickest
ALL = (without_rows, likelihoods, counts, with_rows, simulated, resampled, drawn)

TELLINGS = [options.Telling(tuple(case.items())) for case in CASES]
each_case = pytest.mark.parametrize(
    "told",
    TELLINGS,
    ids=["-".join(k if v is True else v for k, v in case.items() if v) for case in CASES],
)


@cache
def fitted(told):
    return told.fit()


@cache
def plainly(told, kind):
    return kind(fitted(told), told)


def agree(told, other, kinds, results=None, tolerance=2e-3):
    results = other.fit() if results is None else results
    for kind in kinds:
        for name, values in kind(results, other).items():
            found, wanted = (np.asarray(v, float) for v in (values, plainly(told, kind)[name]))
            assert np.isfinite(wanted).any() or not wanted.size, name
            np.testing.assert_allclose(found, wanted, tolerance, tolerance / 10, err_msg=name)


def but(*left_out):
    return [kind for kind in ALL if kind not in left_out]


def saved_and_opened(told, bare, kinds):
    file, live = io.BytesIO(), fitted(told)
    live.save(file, remove_data=bare)
    opened = MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))
    assert str(opened.summary()) == str(live.summary())
    agree(told, told, kinds, opened, tolerance=1e-12)


def comparisons(told):
    relabelled = told.but(labels=("well", "ill", "dead"), shuffled=True)
    yield partial(agree, told, relabelled, ALL, tolerance=1e-6)
    yield partial(saved_and_opened, told, False, ALL)
    yield partial(saved_and_opened, told, True, (without_rows, likelihoods, counts, drawn))
    yield partial(agree, told, told.but(unit=12, shift=100), but(likelihoods, drawn))
    yield partial(agree, told, told.but(scale=1.000001), ALL)
    if told["weights"] == "counts":
        yield partial(agree, told, told.but(copies=True), but(resampled))
    if told["weights"] == "survey":
        yield partial(agree, told, told.but(scale=20.5), but(counts))


@each_case
@pytest.mark.filterwarnings("ignore:In 1 of 2 bootstrap refits a parameter went to a boundary")
def test_invariants(told):
    """One test for each case, so that a worker fits its plain telling only once.

    The cases take turns at the comparisons. With MSM_CROSS_ALL set, each makes them all.
    """
    live = fitted(told)
    assert live.loglike_new(told.table()).sum() == pytest.approx(live.llf, abs=0.01)
    turn = TELLINGS.index(told) % 3
    every = list(comparisons(told))
    for compare in every if os.environ.get("MSM_CROSS_ALL") else every[turn::3]:
        compare()


def test_the_cases_hold_every_pair():
    assert set().union(*map(options.pairs_in, CASES)) >= options.every_pair()
    assert len(CASES) < 40


def test_every_method_of_the_results_is_crossed():
    text = inspect.getsource(outputs) + "".join(
        map(inspect.getsource, (test_invariants, saved_and_opened))
    )
    own = [kind for kind in MultiStateMarkovResults.__mro__ if "statsmodels_msm" in kind.__module__]
    methods = {name for kind in own for name, f in vars(kind).items() if inspect.isfunction(f)}
    absent = {name for name in methods if name[0] != "_" and f".{name}(" not in text}
    # These refuse, are reached through save(), or need a second fit.
    assert absent == {"initialize", "t_test_pairwise", "remove_data", "compare_lr_test"}
