"""Bad tables and arguments get one error, with the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError
from tests import studies

age = 50  # a global that a forgotten column must not pick up


def table(**changes):
    """Two subjects, with row labels of their own, and some cells changed."""
    frame = pd.DataFrame(
        {
            "id": ["ann"] * 3 + ["bob"] * 3,
            "t": [1, 2, 3, 1, 2, 4],
            "state": [1, 2, 3, 1, 1, 2],
            "x": [1, 2, 3, 5, 8, 9],
        },
        index=list("abcdef"),
        dtype=object,
    )
    for name, (label, value) in changes.items():
        frame.loc[label, name] = value
    return frame


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": ("b", 1)}, "two states at one time.*'ann', row 'b'.*row 'a'.*Keep one"),
        ({"t": ("e", 1)}, "must agree on 'x'.*'bob', row 'e'"),
        ({"state": ("d", 2)}, r"possible.*'bob', row 'e': from 2 \(row 'd'\) to 1.*Add the"),
        ({"state": ("e", 3)}, "after an absorbing state.*'bob', row 'f'.*remove"),
        ({"state": ("e", 7)}, "must be in `transitions`.*'bob', row 'e': state = 7.*`censored`"),
        ({"state": ("e", None)}, "missing.*row 'e'.*missing=\"drop\""),
        ({"id": ("e", None)}, "needs a subject.*row 'e'"),
        ({"id": ("e", "bob ")}, "ids must not differ only by spaces"),
        ({"t": ("f", np.inf)}, "finite time.*row 'f': t = inf"),
        ({"t": ("f", "2020-01-01")}, "row 'f'.*Time cannot be text.*pd.to_datetime"),
        ({"x": ("b", np.nan)}, "missing or infinite.*'ann', row 'b': x = nan.*missing=\"drop\""),
        ({"x": ("b", -np.inf)}, "row 'b': x = -inf"),
        ({"x": ("b", "1,5")}, "must hold numbers.*row 'b': x = '1,5'.*decimal"),
        ({"x": ("b", "n/a")}, "must hold numbers.*row 'b'.*na_values"),
    ],
)
def test_broken_rules(changes, message):
    with pytest.raises(DataError, match=f"(?s){message}"):
        studies.model(table(**changes), transitions=["1->2", "2->3"], covariates="x")


def test_a_near_state_is_suggested():
    words = table().assign(state=["well", "il", "dead", "well", "well", "ill"])
    with pytest.raises(DataError, match="Did you mean 'ill'"):
        studies.model(words, transitions=["well->ill", "ill->dead"], death="dead")


def test_only_the_first_few_subjects_are_listed(data):
    with pytest.raises(DataError, match=r"Broken in 1,\d\d\d rows, such as") as caught:
        studies.model(data.assign(x=np.nan))
    assert str(caught.value).count("subject ") == 5


@pytest.mark.parametrize("term", ["x", "C(x)"])
def test_decimal_commas_never_become_dummies(data, term):
    with pytest.raises(DataError, match="must hold numbers"):
        studies.model(
            data.assign(x=data["x"].round(3).astype(str).str.replace(".", ",")), covariates=term
        )


def test_numbered_categories_are_taken_inside_c(data):
    stage = data["site"].map({"north": "1", "south": "2", "west": "3+"})
    assert (
        "2->1:C(stage)[T.3+]"
        in studies.model(data.assign(stage=stage), covariates="C(stage)").exog_names
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "state ~ time"}, "Unknown column 'time'"),
        ({"formula": "state ~ t + x"}, "Covariates go in"),
        ({"formula": "state"}, "state column ~ time column"),
        ({"subject": "ID"}, "Did you mean 'id'"),
        ({"data": pd.DataFrame({"id;t;state": ["1;0;1"]})}, "its own separator"),
        ({"weights": "w"}, "Unknown column 'w' in `weights`"),
        ({"observation": "exakt"}, "Did you mean 'exact'"),
        ({"missing": "none"}, "'raise', 'drop'"),
        ({"grid": "continous"}, "Did you mean 'continuous'"),
        ({"grid": -1}, "positive step"),
        ({"grid": [3, 4]}, "starts at 3"),
        ({"death": 4}, "Unknown state 4 in `death`"),
        ({"death": 2}, "has a way out"),
        ({"censored": 2}, "not be a state itself"),
        ({"censored": {99: [1, 5]}}, "Unknown state 5 in `censored`"),
        ({"transitions": ["1-2"]}, "Cannot read '1-2'"),
        ({"transitions": ["1->1"]}, "goes nowhere"),
        ({"transitions": ["1<->2", "2->1"]}, "given twice"),
        ({"transitions": {"1->2": 1}}, "must be text"),
        ({"transitions": []}, "allows no move"),
        ({"covariates": "sexx"}, "Did you mean 'sex'"),
        ({"covariates": "age"}, "Unknown column 'age'"),
        ({"covariates": "gompretz(t)"}, "Did you mean 'gompertz'"),
        ({"covariates": "x +"}, "Cannot read the formula"),
        ({"covariates": "y ~ x"}, "right-hand side alone"),
        ({"covariates": "pspline(x, k=3)"}, "`k` must be"),
        ({"covariates": "pspline(site)"}, "needs numbers"),
        ({"covariates": "sex:pspline(x)"}, "by=z"),
        ({"covariates": "I(2 * pspline(x))"}, "term of its own"),
        ({"covariates": "I(0 * x + 3)"}, r"constant.*I\(0 \* x \+ 3\)"),
        ({"covariates": "I(2 * x + 1)"}, r"collinear.*1->2:x, 1->2:I\(2 \* x \+ 1\)\."),
        ({"covariates": "pspline(t)"}, "includes the straight line"),
        ({"covariates": "piecewise(t, [500])"}, "500 up"),
        ({"covariates": "C(x > 99)"}, "constant"),
        ({"shared": {"sexx": ["1->2", "1->3"]}}, "Unknown term 'sexx'"),
        ({"shared": {"sex": ["1->2", "2->1"]}}, "for transition 2->1"),
        ({"shared": {"sex": ["1->2", "3->1"]}}, "Unknown transition '3->1'"),
        ({"shared": {"sex": [["1->2"]]}}, "two transitions or more"),
        ({"constraints": ["1->2:xx = 0"]}, "Did you mean '1->2:x'"),
        ({"constraints": ["1->2:x * 1->2:sex = 0"]}, "linear equations"),
        ({"constraints": ["1->2:x = 0", "1->2:x = 1"]}, "contradicts"),
        ({"transitions": [(r, r + 1) for r in range(200)]}, "Too many states"),
        ({"covariates": "C(id) * site"}, "Too many parameters"),
        ({"covariates": "pspline(x, k=10**9)"}, "Too many basis functions"),
        ({"grid": 1e-12}, "Too many pieces"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(SpecificationError, match=message):
        studies.model(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newtn"}, "Did you mean 'newton'"),
        ({"cov_type": "HC0"}, "'robust'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "site"}}, "Unknown key 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "t"}}, "one group"),
        ({"smoothing": "gcv"}, "'aic', 'reml'"),
        ({"smoothing": -1}, "not negative"),
        ({"smoothing": {"2->1": 1}}, "Unknown smooth term '2->1'"),
        ({"smoothing": 1, "smoothing_grid": [1, 2]}, "one or the other"),
        ({"smoothing_grid": np.arange(1, 20_000)}, "Too many combinations"),
        ({"start_params": [0, 1]}, "must hold 16 finite values"),
        ({"start_params": {"1->2:y": 0}}, "Unknown parameter '1->2:y'"),
        ({"maxiter": -1}, "whole number"),
        ({"tol": 0}, "positive"),
    ],
)
def test_bad_options_of_fit(smooth, options, message):
    with pytest.raises(ValueError, match=message):
        smooth.model.fit(**options)


def test_lambdas_without_a_spline_are_refused(fitted):
    with pytest.raises(SpecificationError, match="no formula has a pspline"):
        fitted.model.fit(smoothing=10)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.head(0), {}, "no interval"),
        (lambda d: d.drop_duplicates("id"), {}, "400 subjects has one row.*from_waves"),
        (lambda d: d.to_numpy(), {}, "must be a pandas or polars"),
        (lambda d: pd.concat([d, d["x"]], axis=1), {}, "Several columns"),
        (lambda d: d.assign(x=pd.Timestamp("2020-01-01")), {}, "holds dates"),
        (lambda d: d, {"covariates": "np.log(x)"}, r"np.log\(x\) must be finite"),
        (lambda d: d, {"weights": "x"}, "zero or more"),
        (lambda d: d, {"weights": "t"}, "same weight"),
        (lambda d: d, {"observation": "site"}, "must name an observation scheme"),
    ],
)
def test_bad_tables(data, change, arguments, message):
    with pytest.raises(DataError, match=message):
        studies.model(change(data), **arguments)


def test_the_constructor_points_to_from_formula():
    with pytest.raises(TypeError, match="from_formula"):
        MultiStateMarkov(np.zeros(3))
