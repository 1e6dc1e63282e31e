"""A simulated study measures what the real one did, and says when it cannot follow a covariate."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov, PredictionWarning, simulate

GRAPH = ["a<->b", "a->dead", "b->dead"]
RATES = {"a->b": -1, "b->a": -2, "a->dead": -2.5, "b->dead": -1.5}
RATES = {f"{name}:Intercept": value for name, value in RATES.items()}


def study(**options):
    return simulate(GRAPH, RATES, visits=range(8), n=300, **options)


def again(data, **arguments):
    model = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=GRAPH, **arguments
    )
    table = model.fit(starts=1).simulate()
    MultiStateMarkov.from_formula(
        "state ~ time", table, subject="id", transitions=GRAPH, **arguments
    )
    return table[table["state"] != "dead"]


def marker(data):
    return pd.Series(np.random.default_rng(0).normal(3.0 * (data["state"] == "b")), data.index)


@pytest.mark.parametrize("death", ["dead", None])
def test_outcomes_trials_and_true_states_keep_to_their_visits(death):
    data = study(death=death)
    alive = data["state"] != "dead"
    trials = (data["time"] + 5).where(alive & (data["time"] % 3 == 0))
    chance = np.where(data["state"] == "b", 0.8, 0.2)
    scores = np.random.default_rng(1).binomial(trials.fillna(0).astype(int), chance)
    data = data.assign(
        y=marker(data).where(alive & (data["time"] % 2 == 0)),
        k=np.where(trials.isna(), np.nan, scores),
        trials=trials,
        state=data["state"].mask(alive & (data["time"] != 4), "alive"),
    )
    outcomes = {"y": "gaussian", "k": {"family": "binomial", "trials": "trials"}}
    table = again(
        data, death=death, censored={"alive": ["a", "b"]}, outcomes=outcomes, initial={"a": 1}
    )
    time = table["time"]
    assert (table["y"].notna() == (time % 2 == 0)).all()
    assert (table["k"].notna() == (time % 3 == 0)).all()
    np.testing.assert_array_equal(table["trials"], (time + 5).where(time % 3 == 0))
    assert ((table["state"] != "alive") == (time == 4)).all()


def test_a_death_recorded_without_error_lends_that_to_no_visit():
    data = study()
    wrong = (np.random.default_rng(0).random(len(data)) < 0.1) & (data["time"] % 4 > 0)
    data["state"] = data["state"].mask(wrong, data["state"].replace({"a": "b", "b": "a"}))
    data["biopsy"] = (data["time"] % 4 == 0) | (data["state"] == "dead")
    table = again(data, misclassification=["a<->b"], true_state="biopsy")
    assert (table["biopsy"] == (table["time"] % 4 == 0)).all()


def test_those_outside_a_subcohort_are_never_measured():
    data = study(death="dead")
    data["y"] = marker(data).where(data["id"] % 3 == 0)
    table = again(data, death="dead", outcomes={"y": "gaussian"})
    assert set(table.loc[table["y"].notna(), "id"] % 3) == {0}


@pytest.mark.parametrize("at_onset", [False, True])
def test_a_timed_move_is_measured_only_if_real_ones_were(at_onset):
    data = study(observation="exact")
    onset = (data["time"] % 1 > 0) & (data["state"] == "b")
    data["y"] = marker(data).where((data["time"] % 7 == 0) | (onset & at_onset))
    table = again(data, observation="exact", outcomes={"y": "gaussian"})
    moves = table[table["time"] % 1 > 0]
    assert (moves["y"].notna() == ((moves["state"] == "b") & at_onset)).all()


def test_a_measurement_during_a_watched_stay_is_kept():
    data = study(observation="exact")
    before = data[data["time"] <= 3].groupby("id").tail(1).query("state != 'dead'")
    data = pd.concat([data[data["time"] != 3], before.assign(time=3.0)], ignore_index=True)
    data = data.sort_values(["id", "time"])
    data["y"] = marker(data).where(data["time"] == 3)
    table = again(data, observation="exact", outcomes={"y": "gaussian"})
    assert set(table.loc[table["y"].notna(), "time"]) == {3}
    assert set(table.loc[table["y"].notna(), "id"]) == set(table.loc[table["time"] >= 3, "id"])


def test_states_that_are_recorded_as_a_group_stay_so():
    ladder = ["1->2", "2->3"]
    data = simulate(ladder, {f"{one}:Intercept": -1 for one in ladder}, visits=range(6), n=200)
    data["state"] = data["state"].mask((data["time"] > 0) & (data["state"] < 3), 12)
    table = (
        MultiStateMarkov.from_formula(
            "state ~ time",
            data,
            subject="id",
            transitions=ladder,
            censored={12: [1, 2]},
            shared={"1": ladder},
        )
        .fit()
        .simulate()
    )
    assert set(table.loc[table["time"] > 0, "state"]) == {12, 3}


@cache
def with_a_clock():
    rng = np.random.default_rng(0)
    times = rng.exponential(2, (150, 3)).cumsum(axis=1)
    data = pd.DataFrame({"id": np.repeat(range(150), 3), "state": ["well", "ill", "dead"] * 150})
    data = data.assign(time=times.ravel(), entered=times.ravel())
    moves = {"well->ill": "1", "ill->dead": "I(time - entered)"}
    return MultiStateMarkov.from_formula(
        "state ~ time",
        data,
        subject="id",
        observation="exact",
        grid="continuous",
        transitions=moves,
    ).fit()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("simulate", {}),
        ("check_prevalence", {"nrep": 2}),
        ("check_moves", {"nrep": 2}),
        ("check_survival", {}),
    ],
)
def test_a_clock_built_by_hand_is_named_once(method, options):
    with pytest.warns(PredictionWarning, match="'entered' follow") as caught:
        getattr(with_a_clock(), method)(**options)
    assert len(caught) == 1


def test_checks_that_stay_within_real_stays_are_right_with_a_clock():
    assert with_a_clock().check_moves(nrep=0).statistic < 15
    assert with_a_clock().check_occupancy().summary_frame()["outside"].mean() < 0.1


def lives(time, close, dead="d", **columns):
    count = len(time)
    ends = {"time": np.minimum(time, close), "state": np.where(time < close, dead, "a")}
    ends = pd.DataFrame({"id": range(count), **ends, **columns})
    return pd.concat([ends.assign(time=0.0, state="a"), ends], ignore_index=True)


def simulated(data, graph, **arguments):
    model = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=graph, **arguments
    )
    return model.fit().simulate()


@pytest.mark.parametrize("levels", [2, 3, 1000])
def test_each_cohort_keeps_its_own_follow_up(levels):
    rng = np.random.default_rng(0)
    close = 2 + 4 * rng.integers(0, levels, 3000) / (levels - 1)
    data = lives(rng.exponential(4, 3000), close, close_=close)
    table = simulated(data, {"a->d": "close_"}, death="d")
    assert (table["time"] - table["close_"]).quantile(0.99) <= (0.3 if levels > 3 else 0)
    deaths = np.sum((table["state"] == "d") & (table["close_"] < 3))
    assert deaths == pytest.approx(np.sum(1 - np.exp(-close[close < 3] / 4)), rel=0.12)


def test_causes_are_unknown_as_often_as_in_each_cohort():
    rng = np.random.default_rng(0)
    old = np.arange(2000) % 2
    cause = np.where(rng.random(2000) < 0.6 * old, "de", rng.choice(["d", "e"], 2000))
    data = lives(rng.exponential(4, 2000), 5, cause, old=old)
    table = simulated(data, ["a->d", "a->e"], death=["d", "e"], censored={"de": ["d", "e"]})
    dead = table[table["state"] != "a"]
    assert list((dead["state"] == "de").groupby(dead["old"]).mean()) == pytest.approx(
        [0, 0.6], abs=0.06
    )


def test_a_cohort_with_undated_deaths_gains_no_dates():
    parts = [
        study(death=death, rng=at).assign(cohort=at, id=lambda d, at=at: 2 * d["id"] + at)
        for at, death in enumerate([None, "dead"])
    ]
    data = pd.concat(parts, ignore_index=True)
    data["how"] = np.where((data["state"] == "dead") & (data["cohort"] == 1), "entry", "panel")
    table = simulated(data, GRAPH, death="dead", observation="how").query("state == 'dead'")
    assert ((table["how"] == "entry") == (table["cohort"] == 1)).all()
