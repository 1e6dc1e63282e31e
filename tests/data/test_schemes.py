"""Observation schemes, against brute-force sums over paths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError
from tests import oracle, studies

# Three living states, an exact death (4), another (5), and an interval-censored exit (6).
MOVES = [f"{r}->{s}" for r in (1, 2, 3) for s in range(1, 7) if r != s]
CENSORED = {12: [1, 2], 23: [2, 3], 99: [1, 2, 3], 45: [4, 5], 0: [1, 2, 3, 4, 5, 6]}
LIVING = [
    (2, "panel"),
    (1, "exact"),
    (3, "exact"),
    (2, "entry"),
    (23, "panel"),
    (12, "exact"),
    (23, "entry"),
    (99, "panel"),
    (0, "panel"),
    (0, "exact"),
]
FINAL = [(4, "entry"), (5, "exact"), (6, "panel"), (6, "entry"), (45, "entry"), (4, "panel")]


@pytest.mark.parametrize("grid", ["observed", 0.4, "continuous"])
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_every_pair_of_schemes(grid):
    rng = np.random.default_rng(0)
    subjects = []
    for first, second in product(LIVING, LIVING + FINAL):
        rows = [(1, "panel"), first, second] + [(1, "panel")] * (second in LIVING)
        times = rng.uniform(0.2, 0.7, len(rows)).cumsum()
        subjects.append([(t, *row) for t, row in zip(times, rows, strict=True)])
    data = studies.histories(*subjects[:: 4 if grid == "continuous" else 1])
    data["x"] = rng.normal(size=len(data))
    model = studies.model(
        data,
        transitions=MOVES,
        covariates="t + x",
        death=[4, 5],
        censored=CENSORED,
        observation="how",
        grid=grid,
    )
    params = pd.Series(rng.normal(0, 0.2, model.nparams), model.exog_names)
    params[params.index.str.endswith("Intercept")] -= 1.5
    points = 0.4 * np.arange(20)
    rule = {
        "observed": oracle.held(),
        0.4: oracle.held(
            lambda a, b: points[(points > a) & (points < b)], lambda t: points[points <= t][-1]
        ),
        "continuous": oracle.continuous,
    }[grid]
    wanted = oracle.loglikeobs(data, oracle.hazards(params, 6), [4, 5], CENSORED, rule)
    assert model.loglikeobs(params) == pytest.approx(
        wanted, abs=1e-3 if grid == "continuous" else 1e-10
    )
    x = params.to_numpy()
    assert model.score_obs(x) == pytest.approx(oracle.differences(model.loglikeobs, x), abs=1e-6)
    assert model.hessian(x) == pytest.approx(oracle.differences(model.score, x), abs=1e-5)


def test_exact_times_give_events_over_exposure():
    data = studies.histories(
        [(0, 1), (2, 2), (3, 1), (7, 3)], [(0, 1), (1, 2), (4, 3)], [(0, 2), (5, 2)]
    )
    results = studies.model(data, transitions=studies.MOVES, observation="exact").fit(
        cov_type="oim"
    )
    assert list(np.exp(results.params)) == pytest.approx([2 / 7, 1 / 9, 1 / 7, 1 / 9], rel=1e-5)
    assert list(results.bse) == pytest.approx([0.5**0.5, 1, 1, 1], rel=1e-5)


def test_entry_for_the_whole_table_leaves_right_censoring_alone():
    data = studies.histories([(0, 1), (2, 2), (3, 99)], [(0, 1), (1, 2), (4, 3)])
    model = studies.model(
        data, transitions=studies.MOVES, observation="entry", censored=99, death=None
    )
    params = pd.Series(-1.0, model.exog_names)
    how = data.assign(how=np.where(data["state"] == 99, "panel", "entry"))
    assert model.loglikeobs(params) == pytest.approx(
        oracle.loglikeobs(how, oracle.hazards(params), censored={99: [1, 2]})
    )


def test_a_long_run_of_censored_rows_does_not_underflow():
    data = studies.histories([(0, 1), *((t, 99) for t in range(1, 1501))])
    model = studies.model(data, transitions=studies.MOVES, censored=99)
    assert model.loglike(np.zeros(4)) == pytest.approx(-1500)
    assert model.score(np.zeros(4))[2:].sum() == pytest.approx(-1500)


def test_a_row_censored_to_every_state_only_carries_covariates(data):
    starts = data[data["id"].duplicated(keep="last")]
    between = starts.assign(t=(starts["t"] + data["t"].shift(-1)).dropna() / 2, state=0)
    both = pd.concat([data, between]).sort_values(["id", "t"])
    arguments = {"transitions": studies.MOVES, "covariates": "x", "censored": {0: [1, 2, 3]}}
    studies.same_fit(studies.model(both, **arguments).fit(), studies.model(data, **arguments).fit())


def test_a_censored_first_state_waits_for_the_first_known_one(data):
    early = data.drop_duplicates("id").assign(t=0.1, state=99)
    model = studies.model(pd.concat([early, data]).sort_values(["id", "t"]), censored=99)
    studies.same_fit(model.fit(), studies.model().fit())
    assert model.data_report["intervals dropped before the first known state"] == 400


def test_a_move_that_censored_rows_rule_out_is_refused():
    data = studies.histories([(0, 1), (1, 23), (2, 1)])
    with pytest.raises(DataError, match=r"row 2: from 23 \(row 1\) to 1"):
        studies.model(data, transitions=["1->2", "2->3"], censored={23: [2, 3]}, death=None)


def test_merged_intervals_equal_separate_ones(data):
    coarse = data.assign(t=data.groupby("id").cumcount() + 1.0, x=data["x"].round())
    model = studies.model(coarse)
    assert len(model._problem.partition.weights) < model.state_table.to_numpy().sum() / 3
    wanted = oracle.loglikeobs(coarse, oracle.hazards(studies.TRUTH), [3])
    assert model.loglikeobs(studies.TRUTH) == pytest.approx(wanted)
    x = pd.Series(studies.TRUTH)[model.exog_names].to_numpy()
    assert model.score_obs(x) == pytest.approx(oracle.differences(model.loglikeobs, x), abs=1e-6)
