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


def offers(message):
    return [eval(one) for one in re.findall(r"censored=(\{.*?\})", str(message))]


@pytest.mark.parametrize("always", [False, True])
def test_a_last_stage_that_is_recorded_like_a_death_is_asked_about(always):
    data, plan = with_biopsy(5, False), PLAN | {"initial": {"mild": 1}}
    if always:
        data["state"] = data["true_state"].astype(object).replace("mild", 99)
    with pytest.warns(DataWarning, match="also stands for 'severe'") as caught:
        MultiStateMarkov.from_formula("state ~ time", data, subject="id", censored=99, **plan)
    assert offers(caught[0].message) == [{99: ["mild"]}, BOTH]
    for offer in offers(caught[0].message):
        MultiStateMarkov.from_formula("state ~ time", data, subject="id", censored=offer, **plan)


ILLNESS = PLAN | {"transitions": ["mild->severe", "mild->dead", "severe->dead"]}
MORTAL = TRUTH | {"mild->dead:Intercept": -3, "severe->dead:Intercept": -1}


def undated(deaths, censored=99):
    data = simulate(params=MORTAL, visits=range(6), n=60, censored=BOTH, rng=5, **ILLNESS)
    data = data.drop(data.index[data["state"] == "dead"][deaths:])
    plan = ILLNESS | {"subject": "id", "initial": {"mild": 1}, "censored": censored}
    return MultiStateMarkov.from_formula("state ~ time", data, **plan)


def test_a_state_that_several_lead_to_is_a_death_and_the_summary_says_so():
    bare, spelt = undated(60), undated(60, BOTH)
    params = [MORTAL[name] for name in spelt.exog_names]
    assert bare.loglike(params) == spelt.loglike(params)
    summary = " ".join(str(bare.fit(params, starts=1).summary()).split())
    assert offers(summary)[0] == BOTH


def test_fewer_deaths_raise_a_doubt_and_leave_the_meaning():
    with pytest.warns(DataWarning, match="also stands for 'dead'") as caught:
        bare = undated(1)
    assert bare.exog_names == undated(1, BOTH).exog_names
    with pytest.warns(DataWarning, match="also stands for 'dead'") as unrecorded:
        never = undated(0)
    every = {99: ["mild", "severe", "dead"]}
    assert offers(caught[0].message) == offers(unrecorded[0].message)[::-1] == [BOTH, every]
    assert never.exog_names == undated(0, every).exog_names


def test_a_misrecorded_absorbing_state_is_asked_about():
    plan = {"transitions": ["a->b", "b->c"], "misclassification": ["b->c"]}
    data = simulate(params=[-1, -1, -2], visits=range(5), n=50, rng=0, **plan)
    data["state"] = data["state"].astype(object).mask(data["time"] == 2, 99)
    plan["true_state"] = "first"
    with pytest.warns(DataWarning, match=r"taken as censored=\{99: \['a', 'b', 'c'\]\}"):
        MultiStateMarkov.from_formula("state ~ time", data, subject="id", censored=99, **plan)
