"""Limits with no events, of quantiles, and of pooled fits, against closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from statsmodels_msm import IdentificationWarning, PredictionWarning, pool
from tests import studies

METHODS = ["simulation", "delta"]


def limits(estimate):
    return estimate.summary_frame()[["lower", "upper"]].to_numpy()[0]


def lifetimes(time, end, terms, **columns):
    people = pd.DataFrame({"id": range(len(time)), **columns})
    last = people.assign(t=np.minimum(time, end), state=1 + (time < end))
    data = pd.concat([people.assign(t=0.0, state=1), last])
    keywords = {"transitions": {"1->2": terms}, "death": 2, "grid": "continuous"}
    return studies.model(data, **keywords).fit()


def trial(terms, moved=0):
    """Of 200 controls 60 die in five years, and of 20 treated none, unless some are moved there."""
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(0.01, 5, 60), np.full(160, 9.0))
    x = np.repeat([1, 0, 1], [moved, 200 - moved, 20])
    return lifetimes(time, 5, terms, x=x, age=rng.uniform(40, 80, 220), sex=np.arange(220) % 2)


@cache
def no_events(terms="x"):
    with pytest.warns(IdentificationWarning):
        return trial(terms)


def test_a_limit_is_found_however_far_the_fit_ran():
    with pytest.warns(IdentificationWarning):
        far = no_events().model.fit(no_events().params.to_dict() | {"1->2:x": -90}, maxiter=0)
    found, wanted = (limits(one.survival(0, 2, {"x": 1})) for one in (far, no_events()))
    assert found == pytest.approx(wanted, abs=0.003)


@pytest.mark.parametrize("terms", ["x * age", "x * gompertz(t)", "x * (age + sex)"])
def test_no_events_allow_a_constant_rate_whatever_the_slopes(terms):
    profile = {name: own for name, own in {"x": 1, "age": 60, "sex": 1}.items() if name in terms}
    lower = limits(no_events(terms).survival(0, 2, profile))[0]
    assert 0.8 < lower < np.exp(-3 * 2 / 100) + 0.005


@pytest.mark.parametrize("alpha", [0.01, 0.3])
def test_no_events_at_other_levels(alpha):
    results, treated, wanted = no_events(), {"x": 1}, alpha ** (30 / 100)
    alive = results.survival(0, 30, treated, alpha=alpha)
    found = [limits(alive)[0], 1 - limits(1 - alive)[1]]
    np.testing.assert_allclose(found, wanted, atol=0.015)


@pytest.mark.parametrize("method", METHODS)
def test_a_ratio_over_no_events_has_no_interval(method):
    control, treated = (1 - no_events().survival(0, 5, {"x": x}, method=method) for x in (0, 1))
    with pytest.warns(PredictionWarning, match="denominator may be zero"):
        assert np.isnan(limits(control / treated)).all()
    assert limits(treated / control)[1] == pytest.approx((1 - 0.05**0.05) / 0.3, rel=0.1)


def test_the_limits_of_a_median_far_from_its_estimate():
    def median(b):
        early, late = np.exp([b.iloc[0], b.sum()])
        return np.log(2) / early if early > np.log(2) else 1 + (np.log(2) - early) / late

    e = np.random.default_rng(0).exponential(size=80)
    time = np.where(e < 0.8, e / 0.8, 1 + (e - 0.8) / 0.03)
    results = lifetimes(time, 20, "piecewise(t, knots=[1])")
    found = limits(results.survival_quantile(0, 50))
    np.testing.assert_allclose(found, limits(results.derive(median)), rtol=0.005)

    time = np.where(e < 0.85, -np.log(1 - np.minimum(e / 0.85, 0.999999)), 99)
    results = lifetimes(time, 8, "gompertz(t)")
    assert limits(results.survival(0, 50))[1] > 0.5
    with pytest.warns(PredictionWarning, match="withheld"):
        assert np.isnan(limits(results.survival_quantile(0, 50))[1])


@pytest.mark.parametrize("method", METHODS)
def test_pooled_limits_use_rubin_s_t(method):
    fits, name = [trial("x", moved) for moved in (8, 12, 20)], "1->2:x"
    each = [one.params[name] for one in fits]
    added = 4 / 3 * np.var(each, ddof=1)
    total = added + np.mean([one.bse[name] ** 2 for one in fits])
    wanted = stats.t.interval(0.95, 2 * (total / added) ** 2, np.mean(each), total**0.5)
    found = pool(fits).derive(lambda b: b[name], method=method, draws=3000)
    np.testing.assert_allclose(limits(found), wanted, atol=0.1 if method == "simulation" else 1e-6)
    np.testing.assert_allclose(limits(2 * found - found), limits(found))


@pytest.mark.parametrize("method", METHODS)
def test_pooling_fits_with_and_without_events(method):
    fits = [no_events()] * 3 + [trial("x", 1)]
    pooled, *own = (
        limits(one.survival(0, 5, {"x": 1}, method=method))[0] for one in [pool(fits), *fits]
    )
    assert min(own) - 0.03 < pooled < max(own)


@pytest.mark.parametrize("method", METHODS)
def test_pooled_observed_shares_combine_with_fitted_ones(fitted, method):
    def gap(results):
        options = {"exog": studies.PROFILE, "method": method}
        shares = results.prevalence(3, since=0, initial=1, **options)
        return limits(results.observed_prevalence(3, **options) - shares)

    pooled = pool([fitted, fitted])
    np.testing.assert_allclose(gap(pooled), gap(fitted), atol=0.01 if method != "delta" else 1e-9)
    known = pooled.observed_prevalence(3, studies.PROFILE, draws=0)
    pooled.life_table([3], 9, studies.PROFILE, known, method=method, draws=10)


def test_times_that_differ_by_rounding_combine(fitted):
    one, other = (
        fitted.survival(0, times, studies.PROFILE, draws=0)
        for times in (np.arange(1, 4) * 0.1, [0.3, 0.2, 0.1])
    )
    np.testing.assert_allclose((one - other).matrix(), 0, atol=1e-9)
