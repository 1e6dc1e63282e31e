"""Averages count who arrives, and integrate over random effects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from statsmodels_msm import simulate
from tests import studies

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@cache
def centres(causes=1, count=60, size=20):
    """Fit competing causes, each with its own effect of the centre."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(count * size), "centre": np.arange(count).repeat(size)})
    lives = rng.exponential(10 * np.exp(rng.normal(0, 1.2, (count, causes)))[people["centre"]])
    life = lives.min(axis=1)
    last = people.assign(
        t=life.clip(max=25), state=np.where(life < 25, 2 + lives.argmin(axis=1), 1)
    )
    moves = {f"1->{2 + at}": "random(centre)" for at in range(causes)}
    data = pd.concat([people.assign(t=0.0, state=1), last])
    return studies.model(data, transitions=moves, death=list(range(2, 2 + causes))).fit()


def rates(results):
    """Return each cause's rate at the nodes."""
    sds = results.variance_components()["sd"].to_numpy()
    return np.exp(
        results.params.filter(like="Intercept").to_numpy()[:, None] + np.outer(sds, NODES)
    )


@pytest.mark.parametrize(("causes", "error"), [(1, 1e-4), (2, 1e-4), (5, 1e-3)])
def test_new_levels_are_integrated_out(causes, error):
    results = centres(causes)
    found = results.survival(0, [1, 8], {"centre": None}, average=True).summary_frame()
    wanted = [np.prod(np.exp(-t * rates(results)) @ WEIGHTS) for t in (1, 8)]
    np.testing.assert_allclose(found["estimate"], wanted, atol=error)
    assert (found["lower"] < wanted).all()
    assert (found["upper"] > wanted).all()


def test_every_kind_of_average_integrates():
    results, asked = centres(), {"exog": {"centre": None}, "average": True, "draws": 0}
    rate = rates(results)[0]
    assert results.intensities(**asked).matrix().loc[1, 2] == pytest.approx(rate @ WEIGHTS)
    assert results.life_expectancy(**asked).matrix().loc[1, 1] == pytest.approx(
        WEIGHTS @ (1 / rate)
    )
    median = results.survival_quantile(**asked).matrix().iloc[0, 0]
    assert np.exp(-median * rate) @ WEIGHTS == pytest.approx(0.5, abs=1e-4)
    alive = np.exp(-10 * rate) * WEIGHTS
    left = results.life_table([10], since=0, **asked).matrix().iloc[0, 0]
    assert left == pytest.approx(alive @ (1 / rate) / alive.sum(), rel=1e-3)


def test_the_error_of_an_average_has_that_of_the_variance():
    results = centres()
    sd, lower, upper = results.variance_components().iloc[0]
    mean_rate = results.intensities(exog={"centre": None}, average=True, method="delta")
    log_error = np.log(upper / lower) / 2 / 1.96
    wanted = np.hypot(results.bse["1->2:Intercept"], sd**2 * log_error)
    found = mean_rate.matrix("se").loc[1, 2] / mean_rate.matrix().loc[1, 2]
    assert found == pytest.approx(wanted, rel=1e-3)


def test_fitted_levels_are_integrated_over_their_posterior():
    results = centres(1, 300, 2)
    effects, sd = results.random_effects["estimate"], results.variance_components()["sd"].item()
    log_rate = results.params["1->2:Intercept"] + effects.to_numpy()
    found = results.survival(0, 20, {"centre": range(300)}, average=True).summary_frame().iloc[0]
    assert found["lower"] < found["estimate"] < found["upper"]
    assert found["estimate"] == pytest.approx(found["mean"], abs=0.15 * found["se"])
    population = integrate.quad(
        lambda z: np.exp(-20 * np.exp(log_rate.mean() + sd * z)) * stats.norm.pdf(z), -8, 8
    )
    assert found["estimate"] == pytest.approx(population[0], abs=0.02)


def test_a_mean_time_is_among_those_who_arrive():
    moves = {"1->2": "x", "1->3": "1"}
    data = simulate(
        moves, [-4, 3, -2], visits=[0, 30], exog={"x": [0, 1] * 200}, death=[2, 3], time="t"
    )
    results = studies.model(data, transitions=moves, death=[2, 3]).fit()
    onset = np.exp(results.params.iloc[0] + results.params.iloc[1] * np.array([0, 1]))
    leaving = onset + np.exp(results.params.iloc[2])
    found = results.first_passage(
        exog={"x": [0, 1]}, to=2, which="time", average=True, weights=[3, 1]
    )
    wanted = np.average(1 / leaving, weights=[3, 1] * onset / leaving)
    assert found.matrix().loc[1, 2] == pytest.approx(wanted)
