"""The likelihood with a stay clock on panel data, against SciPy's integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from tests.stays import visits
from tests.stays.panel_models import GRAPHS, LAWS, model, oracle, params, study


@pytest.mark.parametrize(
    ("name", "how"),
    [
        *((name, {"hidden": 0.3, "watched": 0.25}) for name in GRAPHS),
        *((name, {"hidden": 0.2, "dated": False}) for name in ("illness", "recovery before")),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_each_subject_has_the_likelihood_of_the_forward_equations(name, how):
    formulas = GRAPHS[name]
    data = study(formulas, 40, visits=3, **how)
    some = 6
    found = model(formulas, data).loglikeobs(params(formulas))[:some]
    assert found == pytest.approx(oracle(formulas).loglike(data[data["id"] < some]), abs=4e-4)


def test_time_already_spent_and_a_late_start():
    formulas = GRAPHS["clocked first"]
    data = study(formulas, 30, visits=3, hidden=0.2)
    data = data.assign(t=data["t"] + 60 + data["id"], spent=data["id"] % 3 / 2)
    fitted = model(formulas, data, stay={"name": "u", "first": "spent"})
    expected = oracle(formulas).loglike(data[data["id"] < 6])
    assert fitted.loglikeobs(params(formulas))[:6] == pytest.approx(expected, abs=2e-4)


def by_quadrature(data, onset, death, cuts):
    """Return an illness-death likelihood, from a cumulative hazard and a hazard for each move.

    The well die at the rate 0.1.
    """
    total = 0.0
    for _, rows in data.groupby("id"):
        t, state = rows["t"].to_numpy(), rows["state"].to_numpy()
        a, c, died = t[state == 1][-1], t[-1], state[-1] == 3
        b = t[state > 1][0] if state[-1] > 1 else a

        def ill(u, c=c, died=died):
            e = c - u
            density = onset(e)[1] * np.exp(-onset(e)[0] - 0.1 * e)
            return density * np.exp(-death(e, u)[0]) * death(e, u)[1] ** died

        points = [u for u in cuts(c) if c - b < u < c - a] or None
        found = integrate.quad(ill, c - b, c - a, points=points)[0] if b > a else 0
        total += np.log(found + (2 not in state) * np.exp(-onset(c)[0] - 0.1 * c) * 0.1**died)
    return total


@pytest.mark.parametrize(("shape", "origin"), [(0.15, 2000), (0.4, 0), (3, 0)])
def test_steep_weibulls(shape, origin):
    data = visits.study(LAWS, 60)
    expected = by_quadrature(
        data,
        lambda e: (0.3 * e, 0.3),
        lambda e, u: (0.5 * u**shape / shape, 0.5 * u ** (shape - 1)),
        lambda c: [],
    )
    formulas = {(1, 2): "1", (1, 3): "1", (2, 3): "weibull(u)"}
    fitted = model(formulas, data.assign(t=data["t"] + origin))
    assert fitted.loglike([*np.log([0.3, 0.1, 0.5]), shape - 1]) == pytest.approx(
        expected, abs=5e-4
    )


@pytest.mark.parametrize("grid", ["observed", 0.7, "continuous"])
def test_windows_are_cut_at_every_knot(grid):
    def onset(e):
        return 0.3 * e + 0.3 * max(e - 1.8, 0), 0.6 if e > 1.8 else 0.3

    def death(e, u):
        def rate(v):
            return 0.2 * 3 ** (v > 0.5) * 2 ** (e + v > 2) * 4 ** (e > 1)

        edges = np.unique(np.clip([0, 0.5, 2 - e, u], 0, u))
        return np.diff(edges) @ [rate(v) for v in (edges[1:] + edges[:-1]) / 2], rate(u)

    data = visits.study(LAWS, 40)
    expected = by_quadrature(data, onset, death, lambda c: [0.5, c - 1, c - 1.5, c - 1.8, c - 2])
    clocks = "piecewise(u, knots=[0.5]) + piecewise(t, knots=[2]) + piecewise(t - u, knots=[1])"
    formulas = {(1, 2): "piecewise(t, knots=[1.8])", (1, 3): "1", (2, 3): clocks}
    fitted = model(formulas, data, grid=grid)
    values = np.log([0.3, 2, 0.1, 0.2, 3, 2, 4])
    assert fitted.loglike(values) == pytest.approx(expected, abs=2e-4)
    # Only if every window is smooth do a few more nodes give every digit.
    coarsest = fitted._problem.coarsest
    coefficients = fitted._problem.likelihood_at(values)[1]
    found = coarsest.remake(3 * coarsest.counts).evaluate(coefficients).loglike
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_life_table_cuts_the_windows_at_its_bands():
    """Its rates are added to the deaths of the ill, and its bands are a year wide."""
    rates = 0.05 * 3.0 ** (np.arange(9) % 3)
    table = pd.DataFrame({"year": np.arange(9), "rate": rates})
    background = {"table": table, "rate": "rate", "by": {"year": "t"}, "transitions": ["2->3"]}

    def death(e, u):
        known = np.diff(np.interp([e, e + u], range(10), np.append(0, rates.cumsum())))[0]
        return known + 0.5 * u**0.6 / 0.6, rates[int(e + u)] + 0.5 * u**-0.4

    data = visits.study(LAWS, 40)
    expected = by_quadrature(data, lambda e: (0.3 * e, 0.3), death, lambda c: c - np.arange(9))
    fitted = model({(1, 2): "1", (1, 3): "1", (2, 3): "weibull(u)"}, data, background=background)
    assert fitted.loglike([*np.log([0.3, 0.1, 0.5]), -0.4]) == pytest.approx(expected, abs=1e-4)
