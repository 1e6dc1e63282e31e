"""Predicted quantities, against ODE solutions and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from statsmodels_msm import PredictionWarning, SpecificationError
from tests import oracle, studies
from tests.studies import PROFILE


@pytest.fixture(scope="module")
def q(fitted):
    return lambda t: oracle.hazards(fitted.params)(t, PROFILE)


@pytest.fixture(scope="module")
def constant():
    return studies.model(transitions=studies.MOVES).fit()


def agrees(estimate, wanted, scale=1.0):
    return estimate.matrix().to_numpy() == pytest.approx(np.asarray(wanted), abs=1e-6 * scale)


def off_diagonal(matrix):
    return matrix - np.diag(np.diag(matrix))


def test_intensities_probabilities_and_survival(fitted, q):
    p = oracle.solve(q, 1, 9)[0]
    assert agrees(fitted.intensities(4, PROFILE), q(4))
    assert agrees(fitted.transition_probabilities(1, 9, PROFILE), p)
    assert agrees(fitted.survival(1, 9, PROFILE), 1 - p[:2, 2:])


def test_times_keep_their_order(fitted, q):
    found = fitted.predict(1, [7, 1, 3, 7], PROFILE).to_numpy().reshape(4, 3, 3)
    assert found == pytest.approx(
        np.array([oracle.solve(q, 1, end)[0] for end in (7, 1, 3, 7)]), abs=1e-6
    )


def test_a_step_gives_the_left_endpoint_product(fitted, q):
    points = 1 + 0.75 * np.arange(9)
    rule = oracle.held(lambda a, b: points[(points > a) & (points < b)])
    assert agrees(
        fitted.transition_probabilities(1, [2.2, 5], PROFILE, step=0.75).select(time=5),
        rule(q, 1, 5)[0],
        1e-3,
    )


def test_life_expectancy(fitted, q):
    _, years = oracle.solve(q, 2, 40, lambda t: np.array([[1, 0, 1], [0, 1, 1], [0, 0, 0]]))
    assert agrees(fitted.life_expectancy(2, 40, PROFILE), years[:2], years.max())
    short = fitted.life_expectancy(2, 4, PROFILE)
    assert list(short.matrix("alive_at_end")["total"]) == pytest.approx(
        1 - oracle.solve(q, 2, 4)[0][:2, 2]
    )
    assert "still alive" in repr(short)
    assert list(short.matrix().columns) == [1, 2, "total"]


def test_marginal_discounted_quality_adjusted_years(fitted, q):
    p, worth = oracle.solve(
        q,
        2,
        12,
        lambda t: np.exp(-0.04 * (t - 2)) * np.array([[0.9, 0, 0.9], [0, 0.5, 0.5], [0, 0, 0]]),
    )
    found = fitted.life_expectancy(
        2, 12, PROFILE, initial={1: 0.8, 2: 0.2}, discount=0.04, utilities={2: 0.5, 1: 0.9}
    )
    assert agrees(found, [[0.8, 0.2, 0] @ worth], worth.max())
    assert found.summary_frame()["alive_at_end"][0] == pytest.approx(
        1 - [0.8, 0.2, 0] @ p[:, 2], abs=1e-5
    )


def test_one_stay(fitted, q):
    def staying(t):
        return np.diag(np.diag(q(t)))

    length = oracle.solve(staying, 1, 15, lambda t: np.ones((3, 1)))[1][:2]
    assert agrees(fitted.sojourn_time(1, 15, PROFILE), length, length.max())
    assert agrees(
        fitted.next_state(1, 15, PROFILE),
        oracle.solve(staying, 1, 15, lambda t: off_diagonal(q(t)))[1][:2],
    )


def test_visits_and_first_passage(fitted, q):
    assert agrees(
        fitted.expected_visits(1, 9, PROFILE),
        oracle.solve(q, 1, 9, lambda t: off_diagonal(q(t)))[1][:2],
        2,
    )
    p, timed = oracle.solve(
        lambda t: q(t) * [[1], [0], [1]], 1, 9, lambda t: (t - 1) * off_diagonal(q(t))[:, [1]]
    )
    assert agrees(fitted.first_passage(1, 9, PROFILE, to=2), p[:, [1]])
    times = fitted.first_passage(1, 9, PROFILE, to=2, which="time").summary_frame()
    assert dict(zip(times["from"], times["estimate"], strict=True)) == pytest.approx(
        {1: timed[0, 0] / p[0, 1], 2: 0}, rel=1e-6
    )


def test_infinite_horizons_have_closed_forms(constant):
    q = constant.intensities(draws=0).matrix().to_numpy()
    years, exits = np.linalg.inv(-q[:2, :2]), -np.diag(q)[:2, None]
    assert agrees(constant.life_expectancy(), np.column_stack([years, years.sum(axis=1)]))
    assert agrees(
        constant.life_expectancy(discount=0.1).select(to=[1, 2]),
        np.linalg.inv(0.1 * np.eye(2) - q[:2, :2]),
    )
    assert agrees(constant.sojourn_time(), 1 / exits)
    assert agrees(constant.next_state(), off_diagonal(q)[:2] / exits)
    assert agrees(constant.expected_visits(), years @ off_diagonal(q)[:2])
    assert agrees(
        constant.first_passage(to=3, which="time"), np.append(years.sum(axis=1), 0)[:, None]
    )
    assert agrees(
        constant.transition_probabilities(0, [2, np.inf]),
        np.vstack([linalg.expm(2 * q), [[0, 0, 1]] * 3]),
    )


def test_a_graph_with_no_absorbing_state(data):
    results = studies.model(data[data["state"] < 3], transitions=["1<->2"], death=None).fit()
    assert agrees(results.life_expectancy(0, 7).select(to="total"), [[7], [7]])
    assert agrees(results.life_expectancy(discount=0.1).select(to="total"), [[10], [10]])
    assert agrees(results.first_passage(), np.ones((2, 2)))
    with pytest.raises(SpecificationError, match="needs an absorbing state"):
        results.life_expectancy()


@pytest.mark.parametrize("shape", [0.4, 3])
def test_weibull_from_zero(shape):
    params = {**{f"{m}:Intercept": -1.5 for m in studies.MOVES}, "1->2:weibull(t)": shape - 1}
    model = studies.model(transitions={**dict.fromkeys(studies.MOVES, "1"), "1->2": "weibull(t)"})
    wanted = oracle.solve(lambda t: oracle.hazards(params)(t, {}), 0, 4)[0]
    assert model.predict(params, 0, [0, 4]).to_numpy() == pytest.approx(
        np.vstack([np.eye(3), wanted]), abs=1e-6
    )
    with pytest.raises(SpecificationError, match="only after time 0"):
        model.predict(params, 0, 4, step=1)


@pytest.mark.parametrize("step", [None, 3])
def test_predictions_cut_at_knots(step):
    results = studies.model(transitions=studies.MOVES, covariates="piecewise(t, [4])").fit()
    early, late = (results.intensities(t, draws=0).matrix().to_numpy() for t in (3.9, 4))
    assert agrees(
        results.transition_probabilities(2, 7, step=step),
        linalg.expm(2 * early) @ linalg.expm(3 * late),
        1e-3,
    )


def test_a_spline_is_integrated_and_continues_straight(smooth):
    wanted = oracle.solve(
        lambda t: smooth.intensities(t, PROFILE, draws=0).matrix().to_numpy(), 3, 5
    )[0]
    assert agrees(smooth.transition_probabilities(3, 5, PROFILE), wanted)
    edge = studies.illness()["t"].max()
    with pytest.warns(PredictionWarning, match="extrapolated"):
        beyond = smooth.intensities(edge + np.array([-1e-4, 0, 1, 5]), PROFILE, draws=0)
    slopes = np.diff(np.log(beyond.select(from_=1, to=2).summary_frame()["estimate"])) / [
        1e-4,
        1,
        4,
    ]
    assert slopes == pytest.approx(slopes[0], rel=1e-3)


def test_profiles_keep_their_order_and_index(fitted):
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(
        {"x": rng.normal(size=3000).round(3), "sex": rng.integers(0, 2, 3000)},
        rng.permutation(3000),
    )
    found = fitted.predict(1, 9, exog)
    assert list(found.index.get_level_values("profile")[::3]) == list(exog.index)
    for label in (exog["x"].idxmax(), exog["x"].idxmin(), 5):
        wanted = oracle.solve(
            lambda t, label=label: oracle.hazards(fitted.params)(t, exog.loc[label]), 1, 9
        )[0]
        assert found.loc[label].to_numpy() == pytest.approx(wanted, abs=1e-6)


def test_averaging_is_draw_by_draw(fitted):
    exog = pd.DataFrame({"x": [0, 1, 0], "sex": [1, 0, 1], "w": [1, 2, 5]})
    each = fitted.survival(1, 5, exog)
    wanted = (0.75 * each.select(profile=0) + each.select(profile=1) / 4).summary_frame()
    found = fitted.survival(1, 5, exog, average=True, weights="w").summary_frame()
    assert found.iloc[:, 4:].to_numpy() == pytest.approx(wanted.iloc[:, 4:].to_numpy())


def test_covariates_follow_a_path(fitted):
    path = pd.DataFrame({"t": [3, 20], "x": [2.0, 9.0]})
    wanted = (
        fitted.predict(1, 3, PROFILE).to_numpy()
        @ fitted.predict(3, 6, {**PROFILE, "x": 2}).to_numpy()
    )
    assert agrees(fitted.transition_probabilities(1, 6, PROFILE, path=path), wanted)
    assert agrees(
        fitted.intensities(3, {"sex": 1}, path=path),
        fitted.intensities(3, {"sex": 1, "x": 2}).matrix(),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": None}, "lacks 'x', 'sex'"),
        ({"exog": {"x": 0, "sexx": 1}}, "'sexx' in `exog`. Did you mean 'sex'"),
        ({"exog": {**PROFILE, "smoker": 1}}, "Unknown column 'smoker'"),
        ({"exog": {"x": np.nan, "sex": 1}}, "must not be missing"),
        ({"exog": {"x": "high", "sex": 1}}, "must hold numbers"),
        ({"end": 0}, "No `end` may come before"),
        ({"end": np.inf}, "needs constant hazards"),
        ({"start": None}, "`start` must be a finite number"),
        ({"start": "2020-01-01"}, "time_origin"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"draws": 1}, "2 or more"),
        ({"method": "boot"}, "'simulation', 'delta'"),
        ({"step": 0}, "positive"),
        ({"weights": [1]}, "average=True"),
        ({"path": {"t": [1], "y": [1]}}, "Unknown covariate 'y'"),
        ({"initial": {1: 0.5}}, "sum to 1"),
        ({"utilities": {1: 1}}, "each living state"),
        ({"discount": -1}, "`discount`"),
        ({"exog": pd.DataFrame({"x": np.zeros(10**5), "sex": 0})}, "draws=0"),
    ],
)
def test_bad_requests(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted.life_expectancy(**{"start": 1, "end": 5, "exog": PROFILE, **arguments})


@pytest.mark.parametrize(
    "exog", [{"site": "West", "sex": 1}, {"site": "west", "sex": 2}, {"site": "west", "sex": 0.5}]
)
def test_an_unseen_level_is_an_error(exog):
    results = studies.model(transitions=studies.MOVES, covariates="site + C(sex)").fit()
    with pytest.raises(ValueError, match="Use one of"):
        results.predict(0, 1, exog)
