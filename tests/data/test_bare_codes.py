"""What a censoring code with no list of states stands for."""

import re

import numpy as np
import pytest

from statsmodels_msm import DataWarning, MultiStateMarkov, simulate

PLAN = {"transitions": ["mild->severe"], "outcomes": {"y": {"family": "gaussian"}}}
TRUTH = {"mild->severe:Intercept": np.log(0.2), "y|mild:Intercept": 0, "y|severe:Intercept": 3}
TRUTH |= {"y|mild:log_sd": 0, "y|severe:log_sd": 0}
BOTH = {99: ["mild", "severe"]}


def loglike(data, censored, params=TRUTH, **plan):
    model = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", censored=censored, **plan
    )
    return model.loglike([params[name] for name in model.exog_names])


def with_biopsy(time, measured):
    data = simulate(params=TRUTH, visits=range(6), n=60, censored=BOTH, rng=5, **PLAN)
    data = data.astype({"state": object})
    row = data.index[(data["true_state"] == "severe") & (data["time"] == time)][0]
    data.loc[row, ["state", "y"]] = "severe", 3.0 if measured else np.nan
    return data


@pytest.mark.parametrize(("time", "measured"), [(5, True), (3, False)])
def test_a_record_of_a_hidden_state_leaves_the_code_as_it_was(time, measured):
    data, plan = with_biopsy(time, measured), PLAN | {"initial": {"mild": 1}}
    assert loglike(data, 99, **plan) == loglike(data, BOTH, **plan)


def test_one_last_record_without_an_outcome_is_asked_about():
    data, plan = with_biopsy(5, False), PLAN | {"initial": {"mild": 1}}
    with pytest.warns(DataWarning, match="also stands for 'severe'") as caught:
        found = loglike(data, 99, **plan)
    taken, other = map(eval, re.findall(r"censored=(\{.*?\})", str(caught[0].message)))
    assert found == loglike(data, taken, **plan)
    assert other == BOTH


def test_a_state_that_is_always_recorded_is_asked_about():
    data = simulate(params=TRUTH, visits=range(6), n=60, censored=BOTH, rng=5, **PLAN)
    data["state"] = data["true_state"].astype(object).replace("mild", 99)
    with pytest.warns(DataWarning, match=r"takes censored=\{99: \['mild'\]\}"):
        loglike(data, 99, **PLAN | {"initial": {"mild": 1}})


def test_a_misrecorded_absorbing_state_is_asked_about():
    plan = {"transitions": ["a->b", "b->c"], "misclassification": ["b->c"]}
    data = simulate(params=[-1, -1, -2], visits=range(5), n=50, rng=0, **plan)
    data["state"] = data["state"].astype(object).mask(data["time"] == 2, 99)
    plan["true_state"] = "first"
    with pytest.warns(DataWarning, match=r"takes censored=\{99: \['a', 'b', 'c'\]\}"):
        MultiStateMarkov.from_formula("state ~ time", data, subject="id", censored=99, **plan)
