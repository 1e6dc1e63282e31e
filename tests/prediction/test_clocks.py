"""Which covariates are taken for clocks built by hand, and which are not."""

import numpy as np
import pytest

from statsmodels_msm import MultiStateMarkov, PredictionWarning, simulate

RNG = np.random.default_rng(0)
AGE = RNG.uniform(50, 70, 400)


def fitted(data, term, back=False, **arguments):
    graph = {"1->2": "1", "2->3": term} | ({"2->1": "1"} if back else {})
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=graph, grid="continuous", **arguments
    ).fit()


@pytest.mark.parametrize("observation", ["exact", "panel"])
@pytest.mark.parametrize(
    ("term", "name"),
    [("I(age + time - aged)", "aged"), ("I(time - days / 365)", "days"), ("rounded", "rounded")],
)
def test_an_onset_in_any_unit_and_origin(term, name, observation):
    data = simulate(
        ["1->2", "2->3"], [-1, -1], visits=range(9), exog={"age": AGE}, observation="exact"
    )
    onset = data["time"].where(data["state"] == 2).groupby(data["id"]).transform("min").fillna(9)
    data = data.assign(aged=data["age"] + onset, days=365 * onset, rounded=2000 + onset.round(1))
    if observation == "panel":
        data = data[(data["time"] % 1 == 0) | (data["state"] == 3)]
    with pytest.warns(PredictionWarning, match=f"'{name}' follow"):
        fitted(data, term, observation=observation, death=3).simulate()


@pytest.mark.parametrize("name", ["total", "since", "first"])
def test_clocks_that_run_on_through_recoveries(name):
    data = simulate(["1<->2", "2->3"], [-1, -0.5, -2], visits=range(10), n=300)
    ill = data["state"] == 2
    first = data["time"].where(ill).groupby(data["id"]).transform("min").fillna(99)
    total = ill.groupby(data["id"]).cumsum() - ill
    data = data.assign(total=total, since=(data["time"] - first).clip(0), first=first.clip(0, 12))
    with pytest.warns(PredictionWarning, match=f"'{name}' follow"):
        fitted(data, name, back=True).simulate()


@pytest.mark.parametrize(
    ("visits", "observation"),
    [
        ([0, 3650], "exact"),
        ([0, 730, 1460], "panel"),
        (np.outer(1 + 9 * (AGE > 60), [0, 100, 200, 300]), "panel"),
        (365 * AGE[:, None] + [0, 365, 730, 1100], "exact"),
    ],
)
@pytest.mark.parametrize("term", ["age", "I(age + time / 365)"])
def test_an_age_at_entry_is_no_clock(visits, observation, term):
    graph = {"1->2": "age", "2->3": "1"}
    data = simulate(
        graph, [-13, 0.1, -7], visits=visits, exog={"age": AGE}, observation=observation
    )
    fitted(data, term, observation=observation).simulate()
