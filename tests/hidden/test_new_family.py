"""A new family of outcomes is one class and one name, and every other part serves it."""

import numpy as np
import pytest
from scipy import stats

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults, simulate
from statsmodels_msm.numerics.families import FAMILIES, Density, Family

MOVES = {"1->2": "1", "2->1": "1"}
TRUTH = {
    "1->2:Intercept": -1.5,
    "2->1:Intercept": -2.0,
    "wait|1:Intercept": 0.0,
    "wait|2:Intercept": 2.0,
}


class Exponential(Family):
    rule = "positive numbers"

    def density(self, y, trials, eta):
        ratio = y * np.exp(-eta[0])
        return Density(-eta[0] - ratio, [ratio - 1], [[-ratio]])

    def linked(self, y, trials):
        return np.log(y + 0.1)

    def mean(self, trials, eta):
        return np.exp(eta)

    def draw(self, rng, trials, eta):
        return rng.exponential(np.exp(eta[0]))


def test_a_new_family_is_simulated_fitted_reported_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "exponential", Exponential())
    outcomes = {"wait": "exponential"}
    data = simulate(MOVES, TRUTH, visits=range(5), n=200, outcomes=outcomes)

    def model(**more):
        return MultiStateMarkov.from_formula(
            "state ~ time", data, subject="id", transitions=MOVES, **more
        )

    # Every state is recorded, so the outcome's part is a plain regression on the state.
    results = model(outcomes=outcomes).fit(starts=1)
    means = data.groupby("state")["wait"].mean()
    own = stats.expon.logpdf(data["wait"], scale=means[data["state"]]).sum()
    assert results.llf == pytest.approx(model().fit().llf + own)
    np.testing.assert_allclose(means, np.exp([0, 2]), rtol=0.15)
    results.save(tmp_path / "fit")
    loaded = MultiStateMarkovResults.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.outcome_means().summary_frame()["estimate"], means, rtol=1e-4)
    assert "wait (exponential)" in str(loaded.summary())
