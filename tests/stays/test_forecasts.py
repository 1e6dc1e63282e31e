"""Forecasts from subjects' rows, which may not date the entry, against SciPy's quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from statsmodels_msm import MultiStateMarkov, SpecificationError, simulate
from statsmodels_msm.exceptions import DataError, PredictionWarning

pytestmark = pytest.mark.filterwarnings("error")
# Each subject's visits, and the last of them while well.
VISITS = {"new": ([0, 1], 0), "old": ([0, 0.5, 2, 2.5], 0.5), "well": ([0, 2], 2), "once": ([0], 0)}
ROWS = pd.DataFrame(
    [(name, t, 1 + (t > well)) for name, (times, well) in VISITS.items() for t in times],
    columns=["id", "t", "state"],
)
LAST = ROWS.groupby("id").tail(1)
ASK = {"start": "t", "exog": LAST, "horizon": 1, "initial": "state", "stayed": ROWS}
KNOWN = {"table": pd.DataFrame({"age": [0], "rate": 0.05}), "rate": "rate", "by": {"age": "t"}}


@cache
def fitted(term="weibull(u)", background=False, weights=None):
    moves = {"1->2": "1", "1->3": "1", "2->3": term}
    data = simulate(list(moves), [-1, -2, -1], visits=range(5), n=150, death=3, time="t", rng=1)
    given = {"subject": "id", "death": 3, "stay": "u", "grid": "continuous", "transitions": moves}
    data["w"] = 2
    if background:
        given["background"] = KNOWN | {"transitions": ["2->3"]}
    return MultiStateMarkov.from_formula("state ~ t", data, weights=weights, **given).fit()


def survival(name, params, spent, known=0):
    """Return the chance of one more year. `spent` is the cumulative hazard, less its level."""
    onset, death, level = np.exp(params[:3])
    times, well = VISITS[name]
    now = times[-1]

    def ill(high, time):
        def path(e):
            return onset * np.exp(-(onset + death - known) * (e - well) - level * spent(time - e))

        return integrate.quad(path, well, high, epsabs=1e-11, limit=200)[0]

    if now == well:
        return np.exp(-onset - death) + ill(now + 1, now + 1)
    seen = min(time for time in times if time > well)
    return ill(seen, now + 1) / ill(seen, now)


def weibull(power):
    return lambda u: u ** (power + 1) / (power + 1)


def test_each_draw_has_its_own_posterior():
    results = fitted()
    draws = pd.DataFrame([[-1, -2, -1, -0.7], [0.5, -1, 0, 1]], columns=results.params.index)
    found = results.survival(**ASK, draws=draws)
    every = [results.params.to_numpy(), *draws.to_numpy()]
    true = [[survival(name, own, weibull(own[3])) for own in every] for name in VISITS]
    np.testing.assert_allclose(found.summary_frame()["estimate"], np.array(true)[:, 0], atol=2e-6)
    np.testing.assert_allclose(np.reshape(found.draws.T, (4, 2)), np.array(true)[:, 1:], atol=2e-4)


def test_a_knot_that_meets_the_end():
    results = fitted("offset(-1.5 * (u > 1.3))")
    found = results.survival(**ASK | {"exog": LAST[:1]}, draws=0).summary_frame()["estimate"]

    def spent(u):
        return min(u, 1.3) + np.exp(-1.5) * max(u - 1.3, 0)

    np.testing.assert_allclose(found, survival("new", results.params.to_numpy(), spent), atol=1e-5)


def test_the_past_of_a_net_forecast_had_its_background():
    results = fitted(background=True)
    params = results.params.to_numpy()
    found = results.survival(**ASK | {"exog": LAST[:2]}, background=False, draws=0)
    true = [survival(name, params, weibull(params[3]), 0.05) for name in ("new", "old")]
    np.testing.assert_allclose(found.summary_frame()["estimate"], true, atol=2e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": None}, "needs `initial`"),
        ({"initial": 2}, "must agree"),
        ({"exog": ROWS[:1]}, "must agree"),
        ({"exog": ROWS[4:5]}, "time of each subject's last row.*old"),
        ({"stayed": ROWS[2:]}, "needs usable rows"),
        ({"stayed": ROWS[:0]}, "needs usable rows"),
        ({"exog": LAST.drop(columns="id")}, "to match the table"),
    ],
)
def test_rows_that_do_not_match_are_refused(change, message):
    with pytest.raises((SpecificationError, DataError), match=message):
        fitted().survival(**ASK | change, draws=0)


def test_last_rows_alone_are_not_silently_taken_as_entries():
    with pytest.warns(PredictionWarning, match="rows of 'new', 'old' begin in their last state"):
        fitted().survival(**ASK | {"stayed": LAST}, draws=0)


@pytest.mark.parametrize("rows", [ROWS, ROWS.assign(w=0)])
def test_a_forecast_needs_no_weight(rows):
    results = fitted(weights="w")
    params = results.params.to_numpy()
    found = results.survival(**ASK | {"stayed": rows}, draws=0).summary_frame()["estimate"]
    true = [survival(name, params, weibull(params[3])) for name in VISITS]
    np.testing.assert_allclose(found, true, atol=2e-6)
