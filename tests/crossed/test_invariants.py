"""Every pair of options, crossed with every output: what must not matter does not."""

import inspect
import io
from functools import cache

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
ALL = (without_rows, likelihoods, counts, with_rows, simulated, resampled, drawn)

each_case = pytest.mark.parametrize(
    "told",
    [options.Telling(tuple(case.items())) for case in CASES],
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


@each_case
@pytest.mark.filterwarnings("ignore:In 1 of 2 bootstrap refits a parameter went to a boundary")
def test_invariants(told):
    """One test for each case, so that a worker fits its plain telling only once."""
    agree(told, told.but(labels=("well", "ill", "dead"), shuffled=True), ALL, tolerance=1e-6)
    agree(told, told.but(unit=12, shift=100), but(likelihoods, drawn))
    agree(told, told.but(scale=1.000001), ALL)
    if told["weights"] == "counts":
        agree(told, told.but(copies=True), but(resampled))
    if told["weights"] == "survey":
        agree(told, told.but(scale=20.5), but(counts))

    live = fitted(told)
    assert live.loglike_new(told.table()).sum() == pytest.approx(live.llf, abs=0.01)
    for bare, kinds in {False: ALL, True: (without_rows, likelihoods, counts, drawn)}.items():
        file = io.BytesIO()
        live.save(file, remove_data=bare)
        opened = MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))
        assert str(opened.summary()) == str(live.summary())
        agree(told, told, kinds, opened, tolerance=1e-12)


def test_the_cases_hold_every_pair():
    assert set().union(*map(options.pairs_in, CASES)) >= options.every_pair()
    assert len(CASES) < 40


def test_every_method_of_the_results_is_crossed():
    text = inspect.getsource(outputs) + inspect.getsource(test_invariants)
    own = [kind for kind in MultiStateMarkovResults.__mro__ if "statsmodels_msm" in kind.__module__]
    methods = {name for kind in own for name, f in vars(kind).items() if inspect.isfunction(f)}
    absent = {name for name in methods if name[0] != "_" and f".{name}(" not in text}
    # These refuse, are reached through save(), or need a second fit.
    assert absent == {"initialize", "t_test_pairwise", "remove_data", "compare_lr_test"}
