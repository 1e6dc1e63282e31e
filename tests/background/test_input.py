"""Mistakes in `background`: each is named, and its remedy gives the right likelihood."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import DataWarning, PredictionWarning
from tests.background.studies import (
    BY,
    FORMULAS,
    PARAMS,
    PERSON,
    background,
    cohort,
    fitted,
    life_table,
    model,
)

TABLE = life_table()
REFUSED = {
    "starts at 60, and I.age . time. is 5": {"table": TABLE.query("age >= 60")},
    "starts at 2000": {"table": TABLE.query("year >= 2000")},
    "has no level 'F'": {"table": TABLE.replace({"sex": {"F": "female"}})},
    "holds numbers, and sex takes": {"table": TABLE.assign(sex=1 * (TABLE["sex"] == "M"))},
    "repeats cells .*'year'": {"by": {"age": BY["age"], "sex": "sex"}},
    "lacks 1 cell, such as age": {"table": TABLE.iloc[1:]},
    "a rate of 0 or more": {"table": TABLE.assign(rate=TABLE["rate"].where(TABLE["age"] < 100))},
    "must hold numbers": {"table": TABLE.assign(age=TABLE["age"].astype(str) + "+")},
    "holds dates": {"table": TABLE.assign(year=pd.to_datetime(TABLE["year"].astype(str)))},
    "Unknown column 'qx'": {"rate": "qx"},
    "Unknown column 'agee'": {"by": BY | {"age": "I(agee + time)"}},
    "Unknown transition": {"transitions": ["3->1"]},
    "Unknown key 'rates'": {"rates": "rate"},
    '"by" is a dict': {"by": ["age", "sex"]},
    "names no": {"transitions": []},
}
QUESTIONED = {
    "does not advance": {"by": BY | {"age": "age"}},
    "'year' is year, which does not": {"by": BY | {"year": "year"}},
    "advances twice": {"by": BY | {"age": "I(now + time)"}},
    "which reaches": {"by": BY | {"age": "I(age + 12 * time)"}},
    "0.00.* times a usual": {"table": TABLE.eval("rate = rate / 365.25")},
    "0.0[5-9].* times a usual": {"table": TABLE.eval("rate = rate / 12")},
    "times the deaths that are seen": {"table": TABLE.eval("rate = rate * 1000")},
    "advances by 12 in a year": {"by": BY | {"year": "I(year + 12 * time)"}},
    "advances by 0.0833 in a year": {"by": BY | {"year": "I(year + time / 12)"}},
    "all beyond 2005": {"by": BY | {"year": "I(year + age + time)"}},
    "all beyond 60": {"table": TABLE.query("age <= 60")},
    "rates of the newborn": {"table": TABLE.replace({"age": {50: 0}}), "by": BY | {"age": "time"}},
    "values that the table lacks": {
        "table": TABLE.assign(sex=1 * (TABLE["sex"] == "M")),
        "by": BY | {"sex": "code"},
    },
}


def visits():
    return cohort(False).assign(now=lambda d: d["age"] + d["time"], code=lambda d: 1 + d["id"] % 2)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("message", REFUSED)
def test_refused(message, exact):
    with pytest.raises(ValueError, match=message):
        model(exact=exact, background=background(**REFUSED[message]))


@pytest.mark.parametrize("message", QUESTIONED)
def test_questioned(message):
    with pytest.warns(DataWarning, match=message):
        model(visits(), False, background=background(**QUESTIONED[message]))


def test_other_ways_to_say_the_same():
    wanted = fitted(False).model.loglike(PARAMS)
    coded = TABLE.assign(sex=1 + (TABLE["sex"] == "M"))
    ways = [
        {"table": coded, "by": BY | {"sex": "code"}},
        {"table": TABLE.assign(sex=TABLE["sex"] == "M"), "by": BY | {"sex": "sex == 'M'"}},
        {"table": TABLE.set_index(["age", "sex"]), "transitions": [(1, 3), (2, 3)]},
        {"table": TABLE.eval("age = age * 365.25"), "by": BY | {"age": "365.25 * (age + time)"}},
        {"by": BY | {"age": "np.floor(age + time)"}},
    ]
    for way in ways:
        found = model(visits(), False, background=background(**way)).loglike(PARAMS)
        assert found == pytest.approx(wanted, abs=1e-3)


def test_dates():
    epoch = pd.Timestamp("2001-01-01")
    data = cohort().assign(time=lambda d: epoch + pd.to_timedelta(d["time"] * 365.25, unit="D"))
    found = model(data, time_unit="years", time_origin=epoch).loglike(PARAMS)
    assert found == pytest.approx(fitted().model.loglike(PARAMS), abs=1e-3)
    with pytest.warns(DataWarning, match="those are months"):
        model(data, time_unit="months", time_origin=epoch)


def test_two_exits_of_one_state_count_it_twice():
    with pytest.warns(SpecificationWarning, match="more than one transition out of 1"):
        model(transitions=FORMULAS, background=background(transitions=["1->2", "1->3"]))


def test_a_prediction_outside_the_table():
    with pytest.raises(ValueError, match=r"starts at 50, and I.age . time. is 4"):
        fitted().survival(0, 5, PERSON | {"age": 40})
    with pytest.raises(ValueError, match="`exog` lacks 'year'"):
        fitted().survival(0, 5, {"x": 0, "age": 70, "sex": "F"})
    with pytest.raises(ValueError, match="True or False"):
        fitted().survival(0, 5, PERSON, background=background())
    coded = background(table=TABLE.assign(sex=1 * (TABLE["sex"] == "M")))
    results = model(cohort().assign(sex=lambda d: d["id"] % 2), background=coded).fit()
    with pytest.warns(PredictionWarning, match="values that the table lacks"):
        results.survival(0, 5, PERSON | {"sex": 2})
    assert np.isfinite(fitted().predict(0, 5, PERSON | {"year": 2040}).to_numpy()).all()
