"""Arguments are honoured or refused, never ignored or misread."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import SpecificationError, simulate, state_table
from tests import studies

WEEKS = np.timedelta64(2, "W")


def with_term(term, data=None):
    return studies.model(data, transitions={**studies.FORMULAS, "2->1": term})


def test_a_knot_at_zero_is_a_knot():
    wanted = with_term("piecewise(t, 3)").fit()
    for clock in ("t - 3, 0", "np.log(t / 3), 0", "np.log(t / 3), [0]"):
        studies.same_fit(with_term(f"piecewise({clock})").fit(), wanted)


@pytest.mark.parametrize(
    "term",
    [
        ":".join(f"I(x > {cut / 10})" for cut in range(12)),
        "*".join(f"I(x > {cut / 10})" for cut in range(30)),
        "(" + "+".join(f"I(x > {cut / 100})" for cut in range(40)) + ")**6",
        "bs(x, df=300000)",
        "te(cr(x, df=900), cr(t, df=900))",
    ],
)
def test_an_oversized_formula_is_refused_before_it_is_built(term):
    with pytest.raises(SpecificationError, match="Too many"):
        with_term(term)


@pytest.mark.parametrize(
    "term", ["np.minimum(x, x.quantile(0.995))", "np.maximum(x, x.min() + 0.1)"]
)
def test_a_term_that_differs_only_in_extreme_rows_is_refused(term):
    with pytest.raises(SpecificationError, match="more than one row"):
        with_term(term)


def test_durations_are_converted_or_refused(data, fitted):
    table = data.assign(t=pd.to_timedelta(data["t"] * 365.25, unit="D"))
    for grid in (WEEKS, pd.Timedelta(days=14)):
        model = studies.model(table, time_unit="years", grid=grid)
        wanted = studies.model(grid=14 / 365.25).loglike(fitted.params)
        assert model.loglike(fitted.params) == pytest.approx(wanted)
    for refused in (
        lambda: studies.model(grid=WEEKS),
        lambda: studies.model(grid=True),
        lambda: with_term("piecewise(t, np.timedelta64(2, 'W'))"),
        lambda: fitted.survival(1, 2, studies.PROFILE, step=WEEKS),
        lambda: fitted.check_moves(bins=[WEEKS], nrep=0),
        lambda: simulate(["1->2"], [0], visits=WEEKS * np.arange(3), n=5),
    ):
        with pytest.raises(SpecificationError):
            refused()


def test_repeated_targets_and_long_ids(fitted):
    twice = fitted.first_passage(1, 5, studies.PROFILE, to=[2, 2], draws=0).matrix().to_numpy()
    assert twice[0, 0] == twice[0, 1] > 0
    ids = [20200101000000001, 20200101000000002]
    found = fitted.survival(1, 2, pd.DataFrame({"x": [0, 1], "sex": 1}, ids), draws=0)
    assert list(found.select(profile=ids[1], from_=1).summary_frame()["profile"]) == ids[1:]


def test_a_state_table_serves_as_the_transitions(data):
    model = studies.model(transitions=state_table("state ~ t", data, subject="id"))
    assert sorted(model.transitions) == sorted(studies.MOVES)
