"""Requests and tables for hidden states that are wrong, or incomplete."""

import numpy as np
import pytest

from statsmodels_msm import DataError, SpecificationError
from tests import studies as plain
from tests.hidden.studies import MOVES, model, table


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("errors", {"true_state": None}, "first row must be determined.*`initial`"),
        ("outcomes", {"initial": None}, "first row must be determined"),
        ("errors", {"misclassification": None}, "there is none"),
        ("errors", {"misclassification": ["2->3"]}, "State 3 is in `death`"),
        ("errors", {"misclassification": ["1->7"]}, "Unknown state '7' in `misclassification`"),
        ("errors", {"misclassification": ["1->1"]}, "a right record"),
        ("errors", {"misclassification": "1->2"}, "Cannot read `misclassification`"),
        ("errors", {"misclassification": {"1->2": 0.1}}, "use `constraints`"),
        ("errors", {"misclassification": {"1<->2": "random(id)"}}, "hazards only"),
        ("errors", {"true_state": "sure"}, "Unknown column 'sure' in `true_state`"),
        ("errors", {"true_state": "x"}, "`true_state`.*True and False"),
        ("errors", {"initial": {1: 0.5}}, "sum to 0.5"),
        ("errors", {"initial": {1: 0.5, 3: 0.5}}, "probabilities of 1, 2"),
        ("errors", {"initial": {1: 1}}, r"possible under `initial`.*subject \d+, row \d+"),
        ("errors", {"initial": 2}, "write initial={2: 1}"),
        ("errors", {"initial": [0.5, 0.5]}, "must be a dict"),
        ("errors", {"misclassification": ["1->2"]}, r"wrong records allowed.*subject \d+, row \d+"),
        (
            "errors",
            {"shared": {"1": ["1 as 2", "2 as 3"]}},
            "Unknown transition or record '2 as 3'",
        ),
        ("outcomes", {"outcomes": ["y"]}, "a dict by column"),
        ("outcomes", {"outcomes": {"z": "gaussian"}}, "Unknown column 'z' in `outcomes`"),
        ("outcomes", {"outcomes": {"y": "normal"}}, "the family .gaussian."),
        ("outcomes", {"outcomes": {"y": {"formula": "x"}}}, "needs a family"),
        ("outcomes", {"outcomes": {"y": {"family": "poisson", "link": "log"}}}, "key 'link'"),
        ("outcomes", {"outcomes": {"k": "binomial"}}, 'needs "trials"'),
        (
            "outcomes",
            {"outcomes": {"k": {"family": "binomial", "trials": 2}}},
            "zero to `trials`.*k = 3",
        ),
        ("outcomes", {"outcomes": {"y": "poisson"}}, "whole numbers"),
        ("outcomes", {"outcomes": {"state": "gaussian"}}, "is always 99"),
        ("outcomes", {"formula": "~ t"}, "need a state column"),
        ("phases", {"phases": {3: 2}}, "absorbing"),
        ("phases", {"phases": {7: 2}}, "Unknown state 7 in `phases`"),
        ("phases", {"phases": {1: 0}}, "whole number, 1 or more"),
        ("phases", {"phases": {1: 2.5}}, "whole number"),
        ("phases", {"phases": {1: 50}}, "Too many phases"),
        ("phases", {"phases": [1]}, "dict from state to count"),
        ("phases", {"transitions": MOVES | {"1->2": "0 + x"}}, "its own intercept"),
    ],
)
def test_bad_requests(kind, changes, message):
    with pytest.raises((DataError, SpecificationError), match=f"(?s){message}"):
        model(kind, **changes)


def test_a_negative_count_names_its_row():
    data = table("outcomes").copy()
    data.loc[3, "k"] = -1
    with pytest.raises(DataError, match=r"subject \d+, row 3: k = -1"):
        model("outcomes", data, outcomes={"k": "poisson"})


def test_a_forbidden_move_points_to_misclassification():
    with pytest.raises(DataError, match="`misclassification`"):
        plain.model(table("errors"), transitions=MOVES)


def test_every_form_of_the_errors():
    matrix = np.array([[0, 0.1, 0], [0.2, 0, 0], [0, 0, 0]])
    for given in (["1<->2"], [(2, 1), (1, 2)], {"1 as 2": "1", "2 as 1": "1"}, matrix):
        assert model("errors", misclassification=given).exog_names[-2:] == [
            "1 as 2:Intercept",
            "2 as 1:Intercept",
        ]


def test_a_covariate_is_needed_only_where_its_record_is():
    data, outcomes = table("outcomes"), {"y": {"family": "gaussian", "formula": "z"}}
    data = data.assign(z=data["x"].where(data["y"].notna()))
    whole = model("outcomes", data, outcomes=outcomes)
    params = whole.fit(starts=2).params
    holed = data.assign(z=data["z"].mask(data.index == 1))
    with pytest.raises(DataError, match="row 1: z = nan"):
        model("outcomes", holed, outcomes=outcomes)
    dropped = model("outcomes", holed, outcomes=outcomes, missing="drop")
    assert dropped.data_report["values of y dropped for a missing covariate"] == 1
    without = model("outcomes", data.assign(y=data["y"].mask(data.index == 1)), outcomes=outcomes)
    assert dropped.loglike(params) == pytest.approx(without.loglike(params))
    assert dropped.fit(params).simulate().eval("y == y and z != z").sum() == 0


def test_an_outcome_at_death_is_counted_and_left_out():
    data = table("outcomes").fillna({"y": 999})
    report = model("outcomes", data).data_report
    assert report["values of y dropped in an absorbing state"] == (data["state"] == 3).sum()


def test_outcomes_at_one_time_must_agree():
    data = table("outcomes").copy()
    data.loc[1, "t"] = data.loc[0, "t"]
    with pytest.raises(DataError, match="must agree on 'y'"):
        model("outcomes", data)


def test_true_states_beside_outcomes():
    data = table("outcomes")
    data = data.assign(state=data["state"].where(data["id"].duplicated(), data["true_state"]))
    marked, unmarked = (
        model("outcomes", data, initial=None, true_state=one) for one in ("first", None)
    )
    params = np.ones(len(marked.exog_names))
    assert marked.loglike(params) == unmarked.loglike(params)
