"""Simulation, the bootstrap and the checks, against event-by-event studies and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import simulate
from statsmodels_msm.exceptions import DataError, PredictionWarning, SpecificationError
from tests.validation import counted

BOTH = counted.PROMPTED._replace(dated=((1, 2),))
CONSTANT = list(BOTH.formulas)


def fit(data, transitions=BOTH.formulas, **more):
    return counted.fit(data, BOTH, transitions=transitions, **more)


@cache
def study(n=2000):
    return counted.study(BOTH, n, 0)


@cache
def fitted(n=2000):
    return fit(study(n))


def assert_alike(one, other):
    """Hold each kind of row's count, and the length of follow-up, to four standard errors."""
    found = []
    for table in (one, other):
        kinds = table.groupby(["id", "how", "state"]).size().unstack([1, 2], fill_value=0)
        kinds["time", 0] = table.groupby("id")["t"].max()
        found.append(kinds.sort_index(axis=1))
    assert list(found[0].columns) == list(found[1].columns)
    error = np.sqrt(sum(own.var() / len(own) for own in found))
    assert ((found[0].mean() - found[1].mean()).abs() <= 4 * error).all()


def assert_recovered(results, params):
    assert ((results.params - params).abs() < 4 * results.bse).all()


def test_a_simulated_study_is_like_one_made_event_by_event():
    again = fitted().simulate()
    assert_alike(again, study())
    assert_recovered(fit(again), fitted().params)
    events = study().query("how != 'panel'")
    assert again.merge(events, on=["id", "t"]).empty
    assert again.groupby("id")["state"].last().isin([9, 99]).all()


def test_with_no_scheduled_visits_the_dead_are_followed_as_long_as_the_living():
    data = study().query("how != 'panel' or t == 0 or state == 99")
    assert_alike(fit(data).simulate(), data)


def test_an_undated_way_into_a_dated_state_gets_no_row():
    rates = {"1->2": 0.3, "1->3": 0.2, "2->3": 1.0, "3->4": 0.1}
    params = {f"{name}:Intercept": np.log(rate) for name, rate in rates.items()}
    given = {"death": 4, "dated": ["1->3"]}
    data = simulate(list(rates), params, visits=[0, 1, 2], n=3000, time="t", **given)
    again = fit(data, list(rates), **given, observation="observation", visit_rates=None).simulate()
    for table in (data, again):
        entries = table.query("state == 3 and observation == 'entry'")
        assert len(entries) / 3000 == pytest.approx(0.4 * -np.expm1(-1), abs=0.035)


@pytest.mark.parametrize("more", [{}, {"stay": "u"}, {"phases": {1: 2}}])
def test_a_last_state_goes_on_prompting_visits(more):
    rates = {"1->2": 0.5, "visit|1": 0.3, "visit|2": 2.0}
    if "phases" in more:
        rates |= {"1[1]->2": rates.pop("1->2"), "1[2]->2": 0.5, "1[1]->1[2]": 1.0}
    params = {f"{name}:Intercept": np.log(rate) for name, rate in rates.items()}
    visits = {1: "1", 2: "u" if "stay" in more else "1"}
    params |= {"visit|2:u": -1.0} if "stay" in more else {}
    data = simulate(["1->2"], params, visits=[0, 3], n=4000, visit_rates=visits, **more)
    well = -np.expm1(-1.5) / 0.5
    ill = np.expm1(-1.5) ** 2 if "stay" in more else 3 - well  # E(1 - exp(-stay)), or E(stay)
    counts = data.query("observation == 'prompted'")["state"].value_counts() / 4000
    assert counts.to_dict() == pytest.approx({1: 0.3 * well, 2: 2 * ill}, rel=0.07)


def test_prompted_rows_are_recorded_as_the_real_ones_were():
    rng = np.random.default_rng(0)
    data = study(800).copy()
    prompted = data["how"] == "prompted"
    data["urgent"] = prompted * 1
    data["y"] = rng.normal(data["state"] + data["urgent"]).clip(max=9)
    data["y"] = data["y"].where((data["state"] < 3) & (data["how"] != "entry"))
    data.loc[prompted & (rng.random(len(data)) < 0.2), "y"] = np.nan
    data["sure"] = (data["how"] == "entry") | (data["t"] == 0)
    data.loc[~data["sure"] & (data["state"] == 2) & (rng.random(len(data)) < 0.2), "state"] = 1
    data.loc[prompted & (rng.random(len(data)) < 0.3), "state"] = 99
    hidden = {"misclassification": ["2->1"], "true_state": "sure"}
    hidden["outcomes"] = {"y": {"family": "gaussian", "formula": "urgent"}}
    results = fit(data, CONSTANT, **hidden)
    again = results.simulate()
    assert_alike(again, data)
    visits = again.query("how == 'prompted'")
    assert visits["urgent"].all()
    assert not visits["sure"].any()
    assert visits["y"].isna().mean() == pytest.approx(0.2, abs=0.04)
    ill = visits.query("true_state == 2 and state != 99")
    assert (ill["state"] == 1).mean() == pytest.approx(0.2, abs=0.05)
    assert ill["y"].mean() == pytest.approx(3, abs=0.15)
    with pytest.raises(SpecificationError, match="check_prevalence"):
        results.check_moves()
    assert results.check_prevalence(nrep=19).pvalue > 0.05


def test_a_dated_move_is_named_as_the_register_names_it():
    rates = {"1->2": 0.5, "1->3": 0.5, "2->1": 1, "3->1": 1, "y|1": 1, "y|2": 4, "y|3": 9}
    params = {f"{name}:Intercept": np.log(rate) for name, rate in rates.items()}
    moves = list(rates)[:4]
    given = {"dated": moves[:2], "outcomes": {"y": "poisson"}}
    data = simulate(moves, params, visits=range(5), n=60, time="t", censored=99, **given)
    assert set(data.query("observation == 'entry'")["state"]) == {2, 3}
    data["state"] = data["true_state"].mask(data["observation"] == "entry", 23)
    given |= {"censored": {23: [2, 3]}, "observation": "observation", "outcomes": None}
    again = fit(data, moves, death=None, visit_rates=None, **given).simulate()
    kinds = again.groupby("observation")["state"].agg(set).to_dict()
    assert kinds == {"entry": {23}, "panel": {1, 2, 3}}


def test_a_covariate_changes_when_it_really_did_on_a_row_that_shows_nothing():
    data = study(300).groupby("id").filter(lambda rows: rows["state"].iloc[-1] == 99)
    last_visit = data["t"].where(data["state"].lt(9) & data["how"].eq("panel"))
    data = data[data["t"] <= last_visit.groupby(data["id"]).transform("max")]
    data = data.assign(x=data["x"] + np.cos(data["t"]))
    with pytest.raises(SpecificationError, match="censored=99"):
        fit(data, {"1->2": "x", "2->1": "1"}, death=None, censored=None).simulate()
    again = fit(data, {"1->2": "x", "2->1": "1"}, death=None).simulate()
    both = data.query("how != 'panel'").merge(again, "left", ["id", "t"], suffixes=("", "_new"))
    assert (both["state_new"] == 99).all()
    assert (both["how_new"] == "panel").all()
    assert (both["x_new"] == both["x"]).all()


def test_a_count_of_visits_cannot_follow_simulated_ones():
    data = study(300)
    data = data.assign(before=(data["how"] == "prompted").groupby(data["id"]).cumsum())
    with pytest.warns(PredictionWarning, match="'before' change only at"):
        fit(data, visit_rates="before").simulate()


def test_a_prompted_visit_cannot_be_written_within_an_exact_stay():
    params = dict.fromkeys(["1->2:Intercept", "2->1:Intercept", "visit|2:Intercept"], 0)
    given = {"visits": [0, 2], "n": 50, "visit_rates": [2]}
    with pytest.raises(SpecificationError, match="`dated`"):
        simulate(["1<->2"], params, observation="exact", **given)
    data = simulate(["1<->2"], params, dated=["1<->2"], **given)
    changed = data.groupby("id")["state"].diff().fillna(0) != 0
    assert changed.equals(data["observation"] == "entry")


def test_the_bootstrap_resamples_whole_histories():
    results = fitted(300)
    assert results.bootstrap(60).bse.to_numpy() == pytest.approx(results.bse, rel=0.35)


def test_the_checks_expect_what_a_right_model_shows():
    data = study(1000).copy()
    lost = np.random.default_rng(0).random(len(data)) < 0.3
    data.loc[lost & (data["how"] != "entry") & (data["t"] > 0), "state"] = 99
    results = fit(data)
    assert results.check_moves(nrep=0).summary_frame()["residual"].abs().max() < 3
    survival = results.check_survival([2, 5, 8]).summary_frame()
    assert survival["model"].to_numpy() == pytest.approx(survival["kaplan_meier"], abs=0.02)


def test_the_checks_tell_a_wrong_model_from_the_right_one():
    assert fitted(300).check_moves(nrep=4).pvalue > 0.2
    assert fitted(300).check_markov().pvalue > 0.05
    wrong = fit(study(1000), CONSTANT, shared={"Intercept": ["visit"]})
    assert wrong.check_moves(nrep=0).summary_frame()["residual"].abs().max() > 4
    assert wrong.check_prevalence(nrep=19).pvalue <= 0.05


@pytest.mark.parametrize("stay", [None, "u"])
def test_with_every_move_dated_occupancy_is_that_of_exact_times(stay):
    formulas = {"1->2": "1", "2->3": stay or "1"}
    params = dict.fromkeys(["1->2:Intercept", "2->3:Intercept", "visit|2:Intercept"], -1)
    params |= {"2->3:u": 0.2} if stay else {}
    given = {"stay": stay, "death": 3, "dated": ["1->2"], "visit_rates": [2]}
    data = simulate(formulas, params, visits=[0, 2, 5], n=100, time="t", **given)
    results = fit(data, formulas, observation="observation", **given)
    moves = data.query("observation != 'prompted'")
    given |= {"dated": None, "visit_rates": None}
    exact = fit(moves, formulas, observation="exact", **given)
    found, wanted = (one.check_occupancy().summary_frame() for one in (results, exact))
    pd.testing.assert_frame_equal(found, wanted, atol=2e-3)
    if stay:
        for check in (results.check_survival, results.check_moves):
            with pytest.raises(SpecificationError, match="check_prevalence"):
                check()
        assert results.check_prevalence(nrep=19).pvalue > 0.05
    else:
        with pytest.raises(DataError, match="check_prevalence"):
            fitted(300).check_occupancy()
