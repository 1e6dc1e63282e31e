"""A fit to a table in parts is the fit to the whole. Parts in this process make that quick."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError
from statsmodels_msm.likelihood import meshing, panels, problem, samples
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.starting.crude import crude_log_rates
from tests import studies
from tests.cluster.fits import CLUSTERS, assert_same_fit, both, in_parts, said, study
from tests.hidden import studies as hidden

ON_A_MESH = 0.01  # each partition cuts its own steps


def with_term(term):
    return {"transitions": studies.FORMULAS | {"1->2": term}}


CASES = {
    "plain": (with_term("gompertz(t) + site"), {}),
    "continuous": ({"grid": "continuous"}, {"cov_type": "oim"}),
    "aic": (with_term("pspline(t, k=6)"), {}),
    "reml": (with_term("pspline(t, k=6)") | {"grid": "continuous"}, {"smoothing": "reml"}),
    "grid of lambdas": (with_term("pspline(x, k=6)"), {"smoothing_grid": [1, 100]}),
    "tensor": (with_term("tensor(t, x, k=4)"), {"smoothing": 3.0}),
    "random": (with_term("x + random(ward) + random(site)"), CLUSTERS),
    "prior": ({}, {"prior": 0.5, "method": "bfgs"}),
    "counts": ({"weights": "count"}, {"cov_type": "robust"}),
    "survey": ({"weights": "weight"}, CLUSTERS),
    "survey taken as counts": ({"weights": "weight"}, {}),
    "strata taken as counts": ({"weights": "stratum"}, {}),
    "few clusters": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
    "exact": ({"observation": "exact", "death": None, "grid": "continuous"}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_that_of_the_whole_table(case):
    arguments, options = CASES[case]
    whole, divided = both(partial(studies.model, **arguments), study(), **options)
    rough = arguments.get("grid") or "method" in options or "random" in case
    assert_same_fit(whole, divided, ON_A_MESH if rough else 1e-5)
    np.testing.assert_equal(divided._fit.smoothing.supports, whole._fit.smoothing.supports)


@pytest.mark.parametrize("kind", hidden.KINDS)
def test_hidden_states_get_the_same_starts_and_labels(kind):
    data = hidden.table(kind, 150)
    if kind == "outcomes":  # so that the first part has no interval, but adds to the likelihood
        data = data[(data["id"] > data["id"].min()) | ~data["id"].duplicated()]
    whole, divided = both(partial(hidden.model, kind), data, starts=3)
    assert_same_fit(whole, divided, 1e-4)
    np.testing.assert_allclose(divided.optima["llf"], whole.optima["llf"], atol=1e-3)


def test_a_part_whose_subjects_are_seen_once_is_skipped():
    data = studies.hidden(study())
    data = data[(data["id"] >= 50) | ~data["id"].duplicated()]
    assert_same_fit(*both(partial(studies.model, censored=99), data))


def never_ill(data, marked):
    return data.assign(state=data["state"].mask(marked & (data["state"] == 2), 1))


@pytest.mark.parametrize("term", ["site", "I((x > 1) * x)", "piecewise(t, [3, 7])"])
def test_findings_count_the_moves_of_every_part(term):
    data = study()
    marked = {"s": data["site"] == "east", "I": data["x"] > 1, "p": data["t"] > 6}[term[0]]
    whole, divided = both(partial(studies.model, **with_term(term)), never_ill(data, marked))
    assert whole.unidentified
    assert_same_fit(whole, divided, 1e-3)


def test_a_record_that_is_never_wrong_is_found_so():
    data = studies.illness(60)
    data = data.assign(state=data.groupby("id")["state"].cummax())
    whole, divided = both(partial(hidden.model, "errors"), data)
    assert whole.unidentified
    assert_same_fit(whole, divided, 1e-3)


def test_two_subjects_in_different_parts_are_found_to_bear_a_parameter():
    data = study()
    moved = data.loc[data.groupby("id")["state"].diff().eq(1) & data["state"].eq(2), "id"]
    data["rare"] = data["id"].isin(moved.iloc[[0, -1]]) * 1
    model = studies.model(in_parts(data), **with_term("rare"))
    for options in ({"cov_type": "robust"}, CLUSTERS):
        assert "one or two" in said(partial(model.fit, **options))[1][-1]


def test_a_subject_needs_one_cluster_in_every_part():
    data = study().assign(ward=lambda data: data["ward"].mask(data["id"].isin([30, 190])))
    with pytest.raises(DataError, match=r"(?s)one group.*subject 30,.*subject 190,"):
        studies.model(in_parts(data)).fit(cov_type="cluster", cov_kwds={"groups": "ward"})


@pytest.mark.parametrize("grid", ["observed", "continuous"])
def test_the_short_cuts_of_a_large_table_lead_to_the_same_fit(monkeypatch, grid):
    monkeypatch.setattr(panels, "_EXCERPT", 500)
    monkeypatch.setattr(problem, "_WORTH_A_SUBSAMPLE", 1000)
    monkeypatch.setattr(samples, "_FIRST_SAMPLE", 400)
    monkeypatch.setattr(meshing, "_MANY_STEPS", 1000)
    data = study(800)
    whole, divided = both(partial(studies.model, grid=grid), data)
    excerpt = divided._problem.panels.roughly(lambda panel: panel)
    assert len(excerpt.starts) < 600
    assert excerpt.weights.sum() == pytest.approx(800)
    assert_same_fit(whole, divided, ON_A_MESH)


def test_thinning_loses_no_rare_state_or_move(monkeypatch):
    monkeypatch.setattr(panels, "_EXCERPT", 200)
    rare = {"id": 5000, "t": [0.0, 1, 2, 4], "state": [1, 4, 4, 2]}
    data = pd.concat([study(800)[list(rare)], pd.DataFrame(rare)], ignore_index=True)
    moves = dict.fromkeys([*studies.FORMULAS, "1->4", "4->2"], "1")
    whole, divided = (
        studies.model(own, transitions=moves)._problem.panels for own in (data, in_parts(data))
    )
    np.testing.assert_allclose(crude_log_rates(divided), crude_log_rates(whole), atol=1e-3)
    weights = divided.roughly(lambda panel: pd.Series(panel.weights, panel.ids))
    assert len(weights) < 200
    assert weights[5000] == pytest.approx(1, abs=0.3)


def test_many_parts_share_the_tolerance_of_the_mesh():
    data = study()
    steep = pd.Series(studies.TRUTH | {"1->2:gompertz(t)": 0.9, "1->2:Intercept": -6})
    parts = Parts([own for _, own in data.groupby(data["id"] // 5)])
    whole, divided = (studies.model(own, grid="continuous") for own in (data, parts))
    coarsest = whole._problem.coarsest
    at = whole._problem.parametrisation.to_cells @ whole._read(steep)
    exact = coarsest.refined(at, 1e-7)[0].evaluate(at).loglike
    assert abs(coarsest.evaluate(at).loglike - exact) > 0.05
    assert divided.loglike(steep) == pytest.approx(exact, abs=0.005)
    nodes = [own._problem.likelihood_at(own._read(steep))[0].k_nodes for own in (whole, divided)]
    assert nodes[1] < 1.5 * nodes[0]
