"""A distant `end` gives what a nearer one, or an infinite one, does."""

import numpy as np
import pytest

from statsmodels_msm import simulate
from tests import studies

PROFILE = studies.PROFILE


@pytest.mark.parametrize("end", [1e4, 1e9, 1e15, 1e99])
def test_constant_hazards_against_the_inverse_of_q(end):
    results = studies.model(transitions=studies.MOVES).fit()
    stays = np.linalg.inv(-results.intensities(draws=0).matrix().to_numpy()[:2, :2])
    years = results.life_expectancy(0, end)
    np.testing.assert_allclose(years.matrix()[[1, 2]], stays, rtol=1e-6)
    np.testing.assert_allclose(
        years.matrix("upper"), results.life_expectancy().matrix("upper"), 1e-6
    )
    passage = results.first_passage(0, end, which="time", draws=0).matrix()
    np.testing.assert_allclose(passage.loc[[1, 2], 3], stays.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("end", [1e9, 1e15])
def test_a_chain_without_deaths_settles_in_its_stationary_distribution(end):
    data = simulate(["1<->2"], [-1, -2.5], visits=range(6), n=100, time="t")
    results = studies.model(data, transitions=["1<->2"], death=None).fit()
    shares = np.exp(results.params.to_numpy()[::-1]) / np.exp(results.params).sum()
    np.testing.assert_allclose(results.predict(0, end), [shares, shares], rtol=1e-6)
    years = results.life_expectancy(0, end, draws=0).matrix().loc[1, [1, 2]]
    np.testing.assert_allclose(years, end * shares, rtol=1e-6)


@pytest.mark.parametrize("end", [999, 1e9])
@pytest.mark.parametrize("term", ["gompertz(t)", "piecewise(t, [4])"])
def test_hazards_that_vary(term, end):
    formulas = {"1->2": "x + sex", "2->1": "1", "1->3": term, "2->3": term}
    results = studies.model(transitions=formulas, grid="continuous").fit()
    for predict in (results.life_expectancy, results.survival_quantile, results.survival):
        far, near = (predict(1, own, PROFILE, draws=0).matrix() for own in (end, 250))
        np.testing.assert_allclose(far, near, rtol=1e-5, atol=1e-9)
