"""Intervals where an excess hazard is all but zero, and the labels of net values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov, simulate
from statsmodels_msm.exceptions import IdentificationWarning, PredictionWarning

TABLE = pd.DataFrame({"age": np.arange(40, 105), "rate": 0.05 * np.exp(0.09 * np.arange(-40, 25))})
BACKGROUND = {"table": TABLE, "by": {"age": "I(age0 + time)"}, "transitions": ["1->3", "2->3"]}
PROFILES = {"age0": 60, "x": [0, 1]}
AT_62 = 0.05 * np.exp(0.09 * (62 - 80))
SLOPED = "x + I(age0 - 65)"


@cache
def fitted(seed, excess):
    """Fit a cohort whose well have no excess."""
    people = pd.DataFrame({"age0": np.linspace(55, 75, 500), "x": [0, 1] * 250})
    truth = {"1->2": "x", "1->3": "1", "2->3": "1"}
    given = {"death": 3, "background": BACKGROUND}
    data = simulate(truth, [-2, -0.5, -30, -1.5], visits=range(7), exog=people, rng=seed, **given)
    transitions = truth | {"1->3": excess}
    model = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=transitions, **given
    )
    with pytest.warns(IdentificationWarning):
        return model.fit()


def test_a_boundarys_limit_is_one_that_the_data_allow():
    results = fitted(1, SLOPED)
    (limit,) = results._context({}).sample.limits
    assert results.llf - results.model.loglike(limit) == pytest.approx(-np.log(0.05), abs=0.5)
    years = results.life_expectancy(0, 40, PROFILES, draws=200).select(from_=1, to="total")
    assert (years.summary_frame()["lower"] > 5).all()


def test_no_limit_of_a_hazard_is_below_its_background():
    hazard = fitted(3, "1").intensities(2, PROFILES).select(from_=1, to=3).summary_frame()
    assert hazard["lower"].to_numpy() == pytest.approx(AT_62, rel=1e-3)
    assert (hazard["upper"] > 1.5 * AT_62).all()


def test_an_interval_that_allows_for_no_excess_says_so():
    results = fitted(3, SLOPED)
    with pytest.warns(PredictionWarning, match="excess of 1->3 .* too narrow"):
        results.intensities(2, PROFILES)
    assert any("too narrow" in note for note in results.survival(0, 3, PROFILES, draws=50).notes)


def test_net_values_are_named_in_figures_and_in_ratios():
    results = fitted(3, "1")
    both = [results.survival(0, 5, PROFILES, draws=0, background=on) for on in (True, False)]
    assert "(Survival probability) / (Net survival probability)" in repr(both[0] / both[1])
    worth = {1: np.linspace(0.5, 1, 5), 2: 0.5}
    qalys = results.life_expectancy(0, 5, PROFILES, draws=5, utilities=worth, background=False)
    assert repr(qalys).startswith("Net expected utility")


def test_draws_from_elsewhere_say_that_the_estimate_is_not_theirs():
    results = fitted(3, "1")
    drawn = results.draw_params(40)
    for shift in (0, 0.5):
        notes = results.survival(0, 1, PROFILES, draws=drawn + shift).notes
        assert any("centred" in note for note in notes) == bool(shift)
