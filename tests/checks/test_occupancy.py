"""Aalen-Johansen, against a plain product over event times."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError, simulate
from tests import studies


@cache
def watched(n=300):
    """Enter late, and for a time that depends on a covariate."""
    rng = np.random.default_rng(0)
    exog, entry = (
        pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(0, 2, n)}),
        rng.uniform(-2, 4, n).clip(0),
    )
    visits = np.column_stack([entry, entry + 2 + 5 * exog["sex"]])
    data = simulate(
        studies.FORMULAS,
        studies.TRUTH,
        visits=visits,
        exog=exog,
        initial={1: 0.8, 2: 0.2},
        observation="exact",
        time="t",
    )
    return data.assign(w=1 + data["id"] % 3)


def fit(data, **changes):
    return studies.model(data, observation="exact", grid="continuous", **changes).fit()


def by_hand(data, start, end):
    stays = data.assign(
        stop=data.groupby("id")["t"].shift(-1), to=data.groupby("id")["state"].shift(-1)
    ).dropna()
    present = stays[(stays["t"] <= start) & (stays["stop"] > start)]
    shares = np.bincount(present["state"], present["w"], 4) / present["w"].sum()
    for move in (
        stays.query("to != state and @start < stop <= @end").sort_values("stop").itertuples()
    ):
        at_risk = stays["w"] @ (
            (stays["state"] == move.state) & (stays["t"] < move.stop) & (stays["stop"] >= move.stop)
        )
        shares[[move.state, int(move.to)]] += (
            np.array([-1, 1]) * shares[move.state] * move.w / at_risk
        )
    return shares[1:]


def test_delayed_entry_and_weights():
    table = fit(watched(), weights="w").check_occupancy(1, times=[5]).summary_frame()
    np.testing.assert_allclose(table["aalen_johansen"], by_hand(watched(), 1, 5))


def test_with_nobody_censored_the_errors_are_binomial():
    moves = dict.fromkeys(studies.MOVES, "1")
    results = fit(
        simulate(moves, [-1, -1, -2, -1.5], visits=[0, 4], n=200, observation="exact", time="t"),
        transitions=moves,
    )
    table = results.check_occupancy(times=[3]).summary_frame()
    np.testing.assert_allclose(table["model"], results.predict(0, 3).loc[1], atol=1e-6)
    share = table["aalen_johansen"]
    np.testing.assert_allclose(table["se"], np.sqrt(share * (1 - share) / 200), rtol=0.1)


def test_a_wrong_shape_is_seen_and_the_right_one_passes():
    assert fit(watched(3000)).check_occupancy().summary_frame()["outside"].mean() < 0.1
    check = studies.timed(studies.short_lived(), "1").fit().check_occupancy()
    assert check.summary_frame()["outside"].mean() > 0.5
    assert len(check.plot().axes) == 3


def test_refusals():
    with pytest.raises(DataError, match="exactly timed"):
        studies.model().fit().check_occupancy()
    with pytest.raises(SpecificationError, match="Nobody is under observation"):
        fit(watched()).check_occupancy(-1)


def test_arms_that_alternate_in_a_large_table_both_count():
    given = {"transitions": {"1->2": "x"}, "observation": "exact"}
    data = simulate(params=[-2, 2], visits=[0, 3], exog={"x": [0, 1] * 2000}, rng=1, **given)
    results = MultiStateMarkov.from_formula("state ~ time", data, subject="id", **given).fit()
    table = results.check_occupancy(0, times=[1, 2, 3]).summary_frame().query("state == 1")
    rates = np.exp(results.params.cumsum().to_numpy())
    alive = np.exp(-np.outer([1, 2, 3], rates)).mean(axis=1)
    assert table["model"].to_numpy() == pytest.approx(alive, abs=0.01)
