"""The comparisons that every case with a stay clock makes."""

import pytest

from tests.crossed.outputs import counts, likelihoods, resampled
from tests.crossed.test_invariants import agree, fitted, saved_and_opened


def compare_all(told, own):
    """Hold these kinds of output, and the common ones, to what must not matter."""
    every = [*own, likelihoods, counts, resampled]
    agree(told, told.but(labels=("well", "ill", "dead"), shuffled=True), every, tolerance=1e-6)
    agree(told, told.but(unit=12, shift=100), [*own, counts])
    if told["weights"] == "counts":
        agree(told, told.but(copies=True), every[:-1])
    live = fitted(told)
    assert live.loglike_new(told.table()).sum() == pytest.approx(live.llf, abs=0.01)
    saved_and_opened(told, False, every)
