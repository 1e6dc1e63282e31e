"""A refusal names the argument that the user gave, and no other."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, graphics
from tests import studies

VAST = range(10**12)
X = {"x": 0}


@cache
def fit(term="t + x"):
    return studies.model(studies.illness(80), transitions=studies.MOVES, covariates=term).fit()


@pytest.mark.parametrize(
    ("slip", "wanted"),
    [
        (lambda f: f.survival(1, 2, X, step=1e-6), "longer `step`"),
        (lambda f: f.life_table([2], 5, X, since=1, step=1e-7), "longer `step`"),
        (lambda f: f.survival(1, exog=X, horizon=np.inf), "finite `horizon`"),
        (lambda f: f.survival_quantile(1, exog=X, horizon=np.inf), "finite `horizon`"),
        (lambda f: f.life_table([1, 5], 3, X), "`ages`"),
        (lambda f: f.survival(1, 2, path={"t": 0, "x": 1}), "`path` must hold a list"),
        (lambda f: f.survival(1, 2, {"x": [0, 1], "sex": [0, 1, 1]}), "`exog`"),
        (lambda f: f.survival(1, 2, {"x": VAST}), "`exog` is range"),
        (lambda f: f.survival(1, 2, path={"t": VAST, "x": VAST}), "`path` is range"),
        (lambda f: f.survival(1, 2, X, average=True, weights=VAST), "`weights` is range"),
        (lambda f: f.survival(1, 2, X, initial=VAST), "`initial` is range"),
        (lambda f: graphics.plot_trajectories(f, VAST), "`subjects` is range"),
        (lambda f: f.survival(1, 2, {"x": [0, None]}, average=True), "impute it"),
    ],
)
def test_the_argument_is_named(slip, wanted):
    with pytest.raises(ValueError, match=wanted):
        slip(fit())


def test_the_finest_step_still_works():
    fine = fit().predict(1, 2, X, step=1e-4)
    np.testing.assert_allclose(fine, fit().predict(1, 2, X), atol=1e-5)


def test_a_weibull_intensity_at_zero():
    with pytest.raises(ValueError, match="give a later time"):
        fit("weibull(t)").intensities(0)


@pytest.mark.parametrize("method", ["loglike_new", "decode"])
def test_other_subjects_need_times_of_the_fitted_kind(method):
    numbers = studies.illness(80)
    durations = numbers.assign(t=pd.to_timedelta(365 * numbers["t"], "D"))
    dates = numbers.assign(t=pd.Timestamp("2001-01-01") + durations["t"])
    by_duration = studies.model(durations, transitions=studies.MOVES, time_unit="years").fit()
    for results, table, wanted in [
        (fit(), dates, "numbers"),
        (fit(), durations, "numbers"),
        (by_duration, dates, "durations"),
        (by_duration, numbers, "durations"),
    ]:
        with pytest.raises(DataError, match=f"held {wanted}"):
            getattr(results, method)(table)
