"""Unequal knots, cyclic curves and surfaces."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from statsmodels_msm import SpecificationError, graphics, simulate
from statsmodels_msm.specification.splines import SplineBasis
from tests import studies


def with_term(term, data=None, **arguments):
    return studies.model(data, transitions={**studies.FORMULAS, "1->2": term}, **arguments)


def log_hazard(results, time, exog):
    rates = results.intensities(time, exog, method="delta").select(from_=1, to=2).summary_frame()
    return np.log(rates["estimate"].to_numpy()), (rates["se"] / rates["estimate"]).to_numpy()


@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("segments", [1, 7, 100])
def test_equal_segments_give_scipys_splines(degree, segments):
    k, knots = segments + degree, np.arange(-degree, segments + degree + 1) / segments
    x = np.append(np.random.default_rng(0).random(200), knots[degree : k + 1])
    basis = SplineBasis(0.0, 1.0, k, degree, 1)
    wanted = BSpline.design_matrix(x, knots, degree).toarray().T
    assert basis(x) == pytest.approx(wanted, abs=1e-13)
    assert basis(x).min() >= 0
    assert np.isnan(basis(np.array([np.nan, 0.5]))).any(axis=0).tolist() == [True, False]


@pytest.mark.parametrize("knots", ['"quantile"', "[-2, -1.9, 0, 0.1]"])
def test_a_large_lambda_gives_a_straight_line_on_any_knots(knots):
    found = with_term(f"pspline(x, knots={knots})").fit(smoothing=1e9)
    assert found.llf == pytest.approx(with_term("x").fit().llf, abs=1e-4)


@pytest.mark.parametrize(
    ("degree", "order"), [(3, 1), (3, 2), (3, 3), (2, 2), (1, 2), (1, 3), (0, 1)]
)
def test_divided_differences(degree, order):
    x = np.linspace(0, 1, 200)
    uneven = SplineBasis(0, 1, degree + 5, degree, order, (0.02, 0.1, 0.5, 0.6))
    for power in range(min(order, degree + 1)):
        coefficients = np.linalg.lstsq(uneven(x).T, x**power, rcond=None)[0]
        assert uneven.penalties[0] @ coefficients == pytest.approx(0, abs=1e-9)
    even, plain = (
        SplineBasis(0, 1, degree + 4, degree, order, own) for own in ((0.25, 0.5, 0.75), None)
    )
    assert even(x) == pytest.approx(plain(x))
    assert even.penalties[0] == pytest.approx(plain.penalties[0])


def test_given_knots_span_those_b_splines(data):
    ends = data["t"].min(), data["t"].max()
    knots = np.array([*[ends[0]] * 4, 2, 3, 6, *[ends[1]] * 4])
    columns = BSpline.design_matrix(data["t"], knots, 3).toarray()[:, 1:]
    table = data.join(pd.DataFrame(columns, columns=list("abcdef")))
    wanted = with_term("a + b + c + d + e + f", table).fit()
    assert with_term("pspline(t, knots=[2, 3, 6])").fit(smoothing=0).llf == pytest.approx(
        wanted.llf
    )


def test_quantiles_are_suggested_where_they_help():
    data = studies.short_lived()
    equal, closer = (
        studies.timed(data, f"pspline(t, knots={knots!r})").fit(smoothing="reml")
        for knots in ("equal", "quantile")
    )
    assert 'Try knots="quantile"' in " ".join(str(equal.summary()).split())
    assert "Try knots" not in str(closer.summary()) + str(with_term("pspline(t)").fit().summary())
    assert closer.aic < equal.aic - 20


def season(t):
    return np.cos(2 * np.pi * t) + 0.3 * np.sin(4 * np.pi * t)


def surface(t, x):
    return -1.5 + 0.8 * np.sin(2 * x) * (1 - t / 4)


def test_a_season_is_recovered_over_many_cycles():
    visits = (
        np.random.default_rng(0).uniform(0.05, 0.4, (800, 6)).cumsum(axis=1)
        + np.arange(800)[:, None] % 16
    )
    data = simulate({"1->2": "season(t)", "2->1": "1"}, [0, 1, 0], visits=visits, time="t")
    formulas = {"1->2": "pspline(t, period=1)", "2->1": "1"}
    results = studies.model(data, transitions=formulas, death=None, grid="continuous").fit(
        smoothing="reml"
    )
    times = np.linspace(0, 1, 9)
    found, error = log_hazard(results, times, None)
    assert np.abs((found - season(times)) / error).max() < 3
    assert error.max() < 0.3
    assert log_hazard(results, times + 40, None)[0] == pytest.approx(found)
    near = log_hazard(results, [1 - 1e-4, 1, 1 + 1e-4], None)[0]
    assert abs(np.diff(near, 2)[0]) < 1e-5
    flat = results.model.fit(smoothing=1e9)
    assert flat.llf == pytest.approx(
        studies.model(data, transitions=["1<->2"], death=None).fit().llf, abs=1e-3
    )


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    visits, exog = (
        rng.uniform(0.4, 1.2, (2500, 6)).cumsum(axis=1),
        {"x": rng.uniform(-1.5, 1.5, 2500)},
    )
    data = simulate(
        {"1->2": "0 + surface(t, x)", "2->1": "1"}, [1, -1], visits=visits, exog=exog, time="t"
    )
    data = data[(data["x"] < 0.5) | (data["t"] < 3)]
    formulas = {"1->2": "tensor(t, x, k=(4, 7))", "2->1": "1"}
    return studies.model(data, transitions=formulas, death=None, grid="continuous").fit(
        smoothing="reml"
    )


def test_a_surface_in_time_is_recovered_from_visits(curved):
    x, t = np.array([-1, -0.5, 0, 0.4]), np.array([1.0, 2.5, 4])
    found, error = log_hazard(curved, t, {"x": x})
    assert np.abs((found - surface(t, x[:, None]).ravel()) / error).max() < 3
    assert error.max() < 0.15
    stiff = curved.model.fit(smoothing={"1->2:tensor(t, x, k=(4, 7))[t]": 1e9})
    found = log_hazard(stiff, t, {"x": np.linspace(-1, 0.4, 3)})[0].reshape(3, 3)
    assert (
        np.abs(np.diff(found, 2, axis=1)).max()
        < 1e-4
        < 0.1
        < np.abs(np.diff(found, 2, axis=0)).max()
    )


def test_a_surface_is_blank_far_from_the_data(curved):
    filled = graphics.plot_smooth(curved).axes[0].collections
    points = np.vstack([path.vertices for part in filled for path in part.get_paths()])
    assert points[points[:, 0] > 5, 1].max() < 0.9 < 1.4 < points[:, 1].max()


def test_large_lambdas_make_a_tensor_an_interaction():
    found = with_term("tensor(t, x)").fit(smoothing={"1->2": (1e9, 1e9)})
    assert found.llf == pytest.approx(with_term("t * x").fit().llf, abs=1e-4)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("pspline(x, knots=[1, 0])", "rise from each to the next"),
        ("pspline(x, knots=[0, 9])", "strictly between"),
        ("pspline(x, k=8, knots=[0, 1])", "give k=6"),
        ("pspline(x, knots='quantiles')", "Did you mean 'quantile'"),
        ("pspline(np.round(x), knots='quantile', k=20)", "Lower `k`"),
        ("pspline(t, period=0)", "positive number"),
        ("pspline(t, period=1, knots=[0.2, 0.5, 2])", "between 0 and 1"),
        ("tensor(x, t, k=3)", "4 or more"),
        ("tensor(x, t, k=(5, 5, 5))", "one for each margin"),
        ("tensor(x, 5)", "two columns"),
        ("tensor(x, site)", "needs numbers"),
        ("tensor(x, t) + x", "includes the straight line"),
    ],
)
def test_bad_arguments(term, message):
    with pytest.raises(SpecificationError, match=message):
        with_term(term)
