"""An Estimate as `initial`: when its shares hold, and of whom."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import PredictionWarning, SpecificationError
from tests.studies import PROFILE


def shares(fitted, start, end=None, exog=PROFILE, **options):
    return fitted.transition_probabilities(start, end, exog, draws=50, **options).select(from_=1)


def test_shares_are_matched_by_when_they_hold(fitted):
    whole = fitted.survival(1, 5, PROFILE, initial=1, draws=50).summary_frame()
    for given in (shares(fitted, [1, 3], [3, 4]), shares(fitted, [3, 1], horizon=2)):
        found = fitted.survival(3, 5, PROFILE, initial=given, draws=50).summary_frame()
        np.testing.assert_allclose(found.iloc[:, 4:], whole.iloc[:, 4:], atol=1e-3)
    with pytest.raises(SpecificationError, match="once"):
        fitted.survival(3, 5, PROFILE, initial=shares(fitted, [1, 2], 3), draws=50)


@pytest.mark.parametrize("average", [False, True])
def test_a_life_table_is_of_the_living(fitted, average):
    rows = pd.DataFrame({"x": [-1, 1], "sex": [0, 1]})
    options = {"draws": 50, "average": average}
    found = fitted.life_table([4], 9, rows, shares(fitted, 1, 4, rows), **options)
    wanted = fitted.life_table([4], 9, rows, 1, since=1, **options)
    for which in ("estimate", "lower"):
        np.testing.assert_allclose(found.matrix(which), wanted.matrix(which), atol=2e-3)


def test_a_cohort_starts_when_its_shares_hold(fitted):
    given = shares(fitted, 1, 3)
    found = fitted.prevalence([3, 5], PROFILE, initial=given, draws=0)
    wanted = fitted.prevalence([3, 5], PROFILE, initial=1, since=1, draws=0)
    np.testing.assert_allclose(found.matrix(), wanted.matrix(), atol=1e-5)
    with pytest.raises(SpecificationError, match="no later than 2"):
        fitted.prevalence(2, PROFILE, initial=given, draws=0)


def test_one_profile_for_others_is_named(fitted):
    rows = pd.DataFrame({"x": 0, "sex": [0, 1]}, ["women", "men"])
    women = shares(fitted, 1, 3, rows.iloc[:1])
    assert not fitted.survival(3, 5, rows.iloc[:1], initial=women, draws=0).notes
    assert "'women'" in fitted.survival(3, 5, rows.iloc[1:], initial=women, draws=0).notes[0]
    options = {"average": True, "draws": 0}
    survivors = fitted.prevalence(3, rows, since=1, initial=1, **options)
    with pytest.warns(PredictionWarning, match="does not count as it survives"):
        found = fitted.life_table([3], 9, rows, survivors, **options)
    assert "as they survive" not in " ".join(found.notes)
