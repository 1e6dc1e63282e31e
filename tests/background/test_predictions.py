"""Intervals where an excess hazard is all but zero, and the labels of net values."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults, simulate
from statsmodels_msm.exceptions import IdentificationWarning, PredictionWarning
from tests.validation import excess as simulated

TABLE = pd.DataFrame({"age": np.arange(40, 105), "rate": 0.05 * np.exp(0.09 * np.arange(-40, 25))})
BACKGROUND = {"table": TABLE, "by": {"age": "I(age0 + time)"}, "transitions": ["1->3", "2->3"]}
PROFILES = {"age0": 60, "x": [0, 1]}
AT_62 = 0.05 * np.exp(0.09 * (62 - 80))
SLOPED = "x + I(age0 - 65)"


def fit(seed, truth, params, transitions):
    people = pd.DataFrame({"age0": np.linspace(55, 75, 500), "x": [0, 1] * 250})
    given = {"death": 3, "background": BACKGROUND}
    data = simulate(truth, params, visits=range(7), exog=people, rng=seed, **given)
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=transitions, **given
    ).fit()


@cache
def fitted(seed, excess):
    """Fit a cohort whose well have no excess."""
    truth = {"1->2": "x", "1->3": "1", "2->3": "1"}
    with pytest.warns(IdentificationWarning):
        return fit(seed, truth, [-2, -0.5, -30, -1.5], truth | {"1->3": excess})


def test_a_boundarys_limit_is_one_that_the_data_allow():
    results = fitted(1, SLOPED)
    drops = [results.llf - results.model.loglike(one) for one in results._sample().limits]
    assert drops == pytest.approx([-np.log(0.05)] * 4, abs=0.5)
    years = results.life_expectancy(0, 40, PROFILES, draws=200).select(from_=1, to="total")
    assert (years.summary_frame()["lower"] > 5).all()


@pytest.mark.parametrize(("seed", "excess"), [(3, "1"), (4, "1"), (3, SLOPED)])
def test_a_hazard_runs_from_its_background_to_what_the_data_allow(seed, excess):
    hazard = fitted(seed, excess).intensities(2, PROFILES).select(from_=1, to=3).summary_frame()
    assert hazard["lower"].to_numpy() == pytest.approx(AT_62, rel=2e-3)
    assert hazard["upper"].between(1.5 * AT_62, 2.5 * AT_62).all()


def test_an_excess_that_stops_short_of_zero_is_named():
    assert fitted(4, "1").diagnose().loc["1->3:Intercept", "problem"] == "excess goes to zero"


@pytest.mark.parametrize("seed", [2, 7, 29])
def test_a_weibull_excess_of_noise_is_named_and_bounded(seed):
    with pytest.warns(IdentificationWarning, match="cannot be told from zero"):
        results = simulated.fitted(seed, 0, "weibull(t)")
    lower, upper = simulated.intervals(results, draws=200).T
    truth = simulated.truths(0)
    assert upper == pytest.approx(truth, rel=1e-3)
    assert (lower / truth > 0.85).all()
    assert (lower / truth < 0.98).all()
    with pytest.warns(PredictionWarning, match="hold the terms of the excess of 1->2"):
        results.draw_params(5)


def test_draws_of_a_slight_excess_are_joint_and_are_saved():
    results = fitted(3, "1")
    results.save(file := io.BytesIO(), remove_data=True)
    drawn = MultiStateMarkovResults.load(io.BytesIO(file.getvalue())).draw_params(50)
    found = results.survival(0, 5, PROFILES, draws=50).draws
    np.testing.assert_allclose(results.survival(0, 5, PROFILES, draws=drawn).draws, found, 1e-6)


def test_an_interval_that_allows_for_no_excess_says_so():
    truth = {"1->2": "x", "1->3": "I(age0 - 75)", "2->3": "1"}
    results = fit(1, truth, [-2, -0.5, -0.5, 0.8, -1.5], truth)
    young = {"age0": 55, "x": 0}
    with pytest.warns(PredictionWarning, match="excess of 1->3 .* too narrow"):
        results.intensities(2, young)
    assert any("too narrow" in note for note in results.survival(0, 3, young, draws=50).notes)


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


@pytest.mark.parametrize("excess", ["x", "piecewise(t, knots=[3])", "x * piecewise(t, knots=[3])"])
def test_a_slight_excess_in_one_stratum_has_a_poisson_counts_interval(excess):
    """The excess is clear where x is 1 or before t = 3, as the formula has them."""
    x = np.arange(800) % 2
    late = 0.036 + 0.1 * x * ("x" in excess)
    early = late + 0.1 * ("knots" in excess)
    spent = np.random.default_rng(2).exponential(size=800)
    time = np.where(spent < 3 * early, spent / early, 3 + (spent - 3 * early) / late)
    first = pd.DataFrame({"id": range(800), "t": 0.0, "state": 1, "x": x})
    results = MultiStateMarkov.from_formula(
        "state ~ t",
        pd.concat([first, first.assign(t=time.clip(max=8), state=1 + (time < 8))]),
        subject="id",
        transitions={"1->2": excess},
        observation="exact",
        background={
            "table": pd.DataFrame({"x": [0, 1], "rate": 0.03}),
            "by": {"x": "x"},
            "transitions": ["1->2"],
        },
    ).fit(cov_type="oim")
    since = 3 * ("knots" in excess)
    own = time[(time > since) & (x * ("x" in excess) == 0)]
    limits = stats.gamma.ppf([0.025, 0.975], (own < 8).sum() + 0.5) / sum(own.clip(max=8) - since)
    found = results.intensities(5, {"x": 0}, draws=4000).select(from_=1, to=2).summary_frame()
    assert found[["lower", "upper"]].to_numpy()[0] == pytest.approx(limits.clip(0.03), rel=0.025)
