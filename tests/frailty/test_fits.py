"""Fits with a frailty: their signs, their independent units, what is refused, and what is saved."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import MultiStateMarkovResults, Survey
from statsmodels_msm.exceptions import DataError, SpecificationError
from tests.cluster.fits import in_parts
from tests.frailty import studies

DATA = studies.illness(120, size=3).eval("w = 1 + family % 2")
FIRST = "1->2:frailty(family)"


@pytest.fixture(scope="module")
def fitted():
    return studies.one_loading(DATA, "family").fit(cov_type="robust")


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("start", [0, -1])
def test_any_start_ends_with_a_positive_loading(fitted, start):
    again = fitted.model.fit({FIRST: start}, cov_type="robust")
    np.testing.assert_allclose(again.params, fitted.params, atol=1e-3)
    np.testing.assert_allclose(again.cov_params(), fitted.cov_params(), atol=1e-3)


def test_loadings_of_both_signs_are_found_and_a_fixed_one_sets_the_sign():
    data = studies.illness(200, 1, np.array([1, -1, 0, 0]), exact=True)
    moves = {"1<->2": "frailty(id)", "1->3": "1", "2->3": "1"}
    given = {"transitions": moves, "observation": "exact"}
    free = studies.model(data, "x", **given).fit()
    assert free.optima["starts"].sum() > 1
    assert free.params["1->2:frailty(id)"] > 0 > free.params["2->1:frailty(id)"]
    held = studies.model(data, "x", constraints="2->1:frailty(id) = 1", **given).fit()
    assert held.params["1->2:frailty(id)"] < 0


def test_the_level_is_the_independent_unit(fitted):
    model, params = fitted.model, fitted.params
    free = model._spec.parameters.basis
    scores = model.score_obs(params) @ free
    assert len(scores) == len(model.loglikeobs(params)) == len(fitted.frailties) == 40
    bread = free @ np.linalg.inv(free.T @ model.information(params) @ free)
    np.testing.assert_allclose(fitted.cov_params(), bread @ scores.T @ scores @ bread.T, atol=1e-4)
    by_scores = free @ np.linalg.inv(scores.T @ scores) @ free.T
    np.testing.assert_allclose(model.fit().cov_params(), by_scores, atol=1e-4)
    steps = fitted.check_influence().summary_frame()
    assert steps.index.equals(fitted.frailties.index)
    errors = np.sqrt(np.diag(bread @ free.T))
    np.testing.assert_allclose(steps[params.index], scores @ bread.T / errors, atol=1e-3)


def test_a_weight_counts_copies_of_a_level():
    twice = DATA.query("w == 2").assign(id=DATA["id"] + 999, family=DATA["family"] + 999)
    copies = studies.one_loading(pd.concat([DATA, twice]), "family").fit(cov_type="robust")
    weighted = studies.one_loading(DATA, "family", weights="w").fit(cov_type="robust")
    np.testing.assert_allclose(weighted.params, copies.params, atol=1e-3)
    np.testing.assert_allclose(weighted.bse, copies.bse, rtol=1e-3)


def test_a_surveys_units_follow_subjects_to_other_partitions():
    data = DATA.eval("ward = family // 2")
    survey = Survey(units="ward")
    whole, divided = (
        studies.one_loading(own, "family", survey=survey).fit() for own in (data, in_parts(data))
    )
    np.testing.assert_allclose(divided.bse, whole.bse, rtol=0.005)


def test_few_levels_or_an_sd_of_zero_leave_the_errors_to_the_information():
    few = studies.one_loading(DATA.eval("ward = family // 4"), "ward").fit()
    none = studies.one_loading(studies.illness(200, 1, 0.0)).fit()
    assert few.cov_type == none.cov_type == "oim"
    assert "too few levels" in few._fit.notes[0]
    assert "sd is at zero" in none._fit.notes[0]
    assert none.llf == pytest.approx(studies.model(studies.illness(200, 1, 0.0), "x").fit().llf)


def test_delayed_entry_is_noted(fitted):
    late = studies.one_loading(DATA.query("t > 0 or id % 2"), "family").fit()
    assert "at different times and in different states" in late._fit.notes[-1]
    assert not fitted._fit.notes


def test_random_with_few_moves_points_here():
    moves = dict.fromkeys(studies.NAMES, "1") | {"1->2": "random(id)"}
    with pytest.warns(SpecificationWarning, match=r"write frailty\(\)"):
        studies.model(DATA, "1", transitions=moves).fit()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("frailty(id) + frailty(family)", {}, "can have one frailty"),
        ("frailty(id) + random(family)", {}, "cannot have both"),
        ("x:frailty(id)", {}, "a term of its own"),
        ("frailty(id, distribution='gamma')", {}, "no options"),
        ("frailty(id:family)", {}, "must be one column"),
        ("frailty(state)", {}, "one level of"),
        ("frailty(same)", {}, "two levels or more"),
        ("frailty(family)", {"weights": "id1"}, "must have one weight"),
        ("1", {"misclassification": {"1->2": "frailty(id)"}}, "on hazards only"),
        ("frailty(id)", {"transitions": {"1<->2": "u", "1->3": "1"}, "stay": "u"}, "exact time"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises((SpecificationError, DataError), match=cause):
        studies.model(DATA.assign(same=1, id1=DATA["id"] + 1), formula, **options)


def test_clusters_must_hold_whole_levels(fitted):
    with pytest.raises(DataError, match="Cluster by 'family'"):
        fitted.model.fit(cov_type="cluster", cov_kwds={"groups": "id"})


def test_a_callers_own_frailty_keeps_its_meaning():
    def frailty(x):
        return 2 * x

    given = {"subject": "id", "transitions": studies.NAMES, "death": 3}
    build = studies.MultiStateMarkov.from_formula
    own = reloaded(build("state ~ t", DATA, covariates="frailty(x)", **given).fit())
    column = studies.model(DATA.eval("frailty = 2 * x"), "frailty").fit()
    np.testing.assert_allclose(own.params, column.params)
    assert own.model.loglike(own.params) == pytest.approx(column.llf)


def test_the_frailties_of_groups_outlast_the_rows_and_those_of_subjects_do_not(fitted):
    for remove_data in (False, True):
        copy = reloaded(fitted, remove_data=remove_data)
        pd.testing.assert_frame_equal(copy.frailties, fitted.frailties)
    results = studies.one_loading(DATA.assign(id="who" + DATA["id"].astype(str))).fit()
    assert results.frailties.index[0] == "who0"
    results.remove_data()
    file = io.BytesIO()
    results.save(file)
    assert b"who0" not in file.getvalue()
    with pytest.raises(DataError, match="removed"):
        _ = results.frailties
