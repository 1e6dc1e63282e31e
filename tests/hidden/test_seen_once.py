"""Subjects who are seen once count wherever their one row has a likelihood."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from statsmodels_msm import DataError, DataWarning, MultiStateMarkov, compare
from tests.hidden import studies

TRUTH = studies.RATES | studies.WRONG | {"initial 2:Intercept": -1.0}
BACK = ["1<->2", "1->3", "2->3"]
ESTIMATED = {"true_state": None, "initial": "estimate"}


@cache
def table(kind="errors"):
    """Return a study in which every third subject does not return."""
    data = studies.table(kind, 300)
    return data[(data["id"] % 3 > 0) | ~data["id"].duplicated()]


@cache
def fitted():
    return studies.model("errors", table(), **ESTIMATED).fit(cov_type="oim")


def chance_of_records(rows):
    ill = special.expit(-1.0)
    as_ill = (1 - ill) * special.expit(-2.5 + 0.6 * rows["x"]) + ill * special.expit(1.7)
    return np.where(rows["state"] == 2, as_ill, 1 - as_ill)


def test_one_record_has_its_own_likelihood():
    model, lone = fitted().model, table().query("id % 3 == 0")
    without = studies.model("errors", table().query("id % 3 > 0"), **ESTIMATED)
    each = pd.Series(model.loglikeobs(TRUTH), model.subjects)
    np.testing.assert_allclose(each[lone["id"]], np.log(chance_of_records(lone)), atol=1e-10)
    np.testing.assert_allclose(each[without.subjects], without.loglikeobs(TRUTH))
    assert model.nobs == 300
    assert model.data_report["rows used"] == len(table())
    assert model.data_report["subjects seen once, whose one row counts"] == 100
    assert model.data_report["subjects seen once, and so unused"] == 0
    pd.testing.assert_frame_equal(model.state_table, without.state_table)
    new = fitted().loglike_new(lone)
    np.testing.assert_allclose(new, model.loglikeobs(fitted().params)[lone["id"] - 1])
    with pytest.raises(DataError, match="different rows"):
        compare({"all": fitted(), "returned": without.fit()})


def test_one_outcome_counts_if_its_state_is_known():
    data = table("outcomes")
    first = ~data["id"].duplicated()
    data = data.assign(state=data["state"].mask(first & (data["id"] != 3), data["true_state"]))
    data = data.assign(y=data["y"].mask(data["id"] == 6))
    model = studies.model("outcomes", data, initial=None, outcomes={"y": "gaussian"})
    params = studies.RATES | {"y|1:Intercept": 100, "y|2:Intercept": 70}
    params |= {"y|1:log_sd": 2.5, "y|2:log_sd": 2.5}
    lone = data.query("id % 3 == 0 and id > 6")
    each = pd.Series(model.loglikeobs(params), model.subjects)
    density = stats.norm.logpdf(lone["y"], np.where(lone["state"] == 1, 100, 70), np.exp(2.5))
    np.testing.assert_allclose(each[lone["id"]], density)
    assert model.data_report["subjects seen once, and so unused"] == 2


def test_a_row_that_is_conditioned_on_does_not_count():
    assert studies.model("errors", table()).nobs == 200


@pytest.mark.parametrize("term", ["site + random(ward)", "site + weibull(t)"])
def test_hazards_need_nothing_of_them(term):
    data = table().assign(site=np.where(table()["id"] % 2, "a", "b"), ward=table()["id"] % 5)
    lone = data["id"] % 3 == 0
    data = data.assign(site=data["site"].mask(lone, "moon"), ward=data["ward"].mask(lone))
    data = data.assign(t=data["t"].mask(lone, 0))
    moves = studies.MOVES | {"1->2": term}
    model = studies.model("errors", data, transitions=moves, grid="continuous", **ESTIMATED)
    assert not any("moon" in name for name in model.exog_names)
    params = {name: TRUTH.get(name, -0.7) for name in model.exog_names}
    found = model.loglikeobs(params)[model.subjects % 3 == 0]
    np.testing.assert_allclose(found, np.log(chance_of_records(data[lone])), atol=1e-10)


def test_a_row_that_initial_rules_out_is_left_out():
    data = table().query("id % 3 > 0").assign(state=lambda rows: rows["true_state"])
    data = data[data.groupby("id")["state"].transform("first") == 1]
    data = pd.concat([data, data.head(1).assign(id=0, state=2)])
    with pytest.warns(DataWarning, match="seen once .subject 0. .* rules out"):
        model = studies.model(
            "errors", data, misclassification=None, true_state=None, initial={1: 1}
        )
    assert 0 not in model.subjects


def test_weights_count_them_and_simulation_keeps_them():
    data = table().assign(w=1 + table()["id"] % 2)
    copies = pd.concat([data, data.query("w == 2").assign(id=lambda rows: -rows["id"])])
    results = studies.model("errors", data, weights="w", **ESTIMATED).fit(cov_type="robust")
    copied = studies.model("errors", copies, **ESTIMATED).fit(cov_type="robust")
    np.testing.assert_allclose(results.params, copied.params, atol=1e-5)
    np.testing.assert_allclose(results.bse, copied.bse, rtol=1e-4)
    again = results.simulate()
    lone = again[again["id"].str.partition("#")[0].astype(int) % 3 == 0]
    assert sorted(lone["t"]) == sorted(copies.query("id % 3 == 0")["t"])


def test_the_bootstrap_and_clusters_draw_them():
    name, rng = "initial 2:Intercept", np.random.default_rng(0)
    lone = pd.DataFrame({"id": range(1000, 3000), "t": 1.0, "state": rng.choice([1, 2], 2000)})
    data = pd.concat([table(), lone])
    model = studies.model("errors", data, misclassification=None, **ESTIMATED, transitions=BACK)
    share = np.mean(data.groupby("id")["state"].first() == 2)
    error = (2300 * share * (1 - share)) ** -0.5
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    assert results.params[name] == pytest.approx(special.logit(share), abs=1e-6)
    assert results.bse[name] == pytest.approx(error, rel=1e-3)
    assert results.bootstrap(40).bse[name] == pytest.approx(error, rel=0.3)


def test_checks_of_moves_and_survival_pass_them_by():
    model = studies.model("errors", table().query("id % 3 > 0"), **ESTIMATED)
    with pytest.warns(Warning, match="converge"):
        without = model.fit(fitted().params, maxiter=0)
    for check in (lambda one: one.check_moves(nrep=0), lambda one: one.check_survival()):
        found, wanted = (check(one).summary_frame() for one in (fitted(), without))
        pd.testing.assert_frame_equal(found, wanted, atol=1e-6)
    assert fitted().check_prevalence(nrep=20).pvalue > 0.05
    assert len(fitted().check_influence().summary_frame()) == 300


def test_an_older_file_is_read_as_it_was_fitted():
    model = studies.model("errors", table(), **ESTIMATED)
    model._spec = replace(model._spec, roles=replace(model._spec.roles, seen_once=False))
    loaded = pickle.loads(pickle.dumps(model))
    assert isinstance(loaded, MultiStateMarkov)
    assert len(loaded.subjects) == 200
