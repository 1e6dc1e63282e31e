"""Terms that jump, bend or spike between the nodes of a mesh, against SciPy's quadrature."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError, simulate
from tests import studies

END = 10.0


def window(t):
    return 1.0 * ((t > 5) & (t < 5.05))


def instant(t):
    return np.where((t > 5) & (t < 5.00001), 6.0, 0.0)


def between(t, start, stop):
    return 1.0 * ((t > start) & (t < stop))


def lagged(t, onset):
    return 1.0 * (np.abs(t - onset - 0.7) < 0.01)


def bump(t):
    return np.exp(-(((t - 3.3) / 0.004) ** 2))


def falling(t):
    return -0.35 * np.log(t)


def single_precision(t):
    return np.sin(np.asarray(t, np.float32)) + window(t)


table = interpolate.interp1d([0, 1, 1.01, 1.02, END], [0, 0, 1, 0, 0.5])  # refuses other times
one_by_one = np.vectorize(lambda t: 1.0 if 2 < t < 2.02 else 0.0)


def survival_table(time, end=END, **covariates):
    count = len(time)
    rows = {name: np.repeat(values, 2) for name, values in covariates.items()}
    rows["id"] = np.repeat(range(count), 2)
    rows["t"] = np.column_stack([np.zeros(count), np.minimum(time, end)]).ravel()
    rows["state"] = np.column_stack([np.ones(count, int), 1 + (time < end)]).ravel()
    return pd.DataFrame(rows)


def model_of(data, term, grid="continuous"):
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions={"1->2": term}, death=2, grid=grid
    )


def cumulative(log_hazard, points, end):
    edges = np.unique(np.clip([0, *points, end], 0, end))
    return sum(
        integrate.quad(lambda t: np.exp(log_hazard(t)), low, high, epsabs=1e-11)[0]
        for low, high in itertools.pairwise(edges)
    )


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 4, 60)
    return survival_table(rng.exponential(15, 60), x=x, y=x + rng.uniform(0, 0.1, 60) ** 2)


# Each term, with the times that quadrature must be told of.
TERMS = {
    "window(t)": lambda x, y: [5, 5.05],
    "instant(t)": lambda x, y: [5, 5.00001],
    "window(t - x)": lambda x, y: [x + 5, x + 5.05],
    "window(t * x)": lambda x, y: [5 / x, 5.05 / x],
    "window(12 - t)": lambda x, y: [6.95, 7],
    "between(t, x, y)": lambda x, y: [x, y],
    "lagged(t, x)": lambda x, y: [x + 0.69, x + 0.71],
    "bump(t)": lambda x, y: [3.27, 3.33],
    "bump(t - x)": lambda x, y: [x + 3.27, x + 3.33],
    "falling(t)": lambda x, y: [],
    "table(t)": lambda x, y: [1, 1.01, 1.02],
    "one_by_one(t)": lambda x, y: [2, 2.02],
    "np.maximum(1 - 10 * t, 0)": lambda x, y: [0.1],
    "np.clip(50 * (t - x), 0, 1)": lambda x, y: [x, x + 0.02],
    "np.where((x < t) & (t < y), 1, 0)": lambda x, y: [x, y],
    "I((t - 4) ** 2 < 1e-4)": lambda x, y: [3.99, 4.01],
    "I(t % 2 < 0.01)": lambda x, y: [*range(10), *np.arange(10) + 0.01],
    "I(np.floor(t) / 9)": lambda x, y: range(10),
    "np.interp(t, [1, 1.01, 1.02], [0, 1, 0])": lambda x, y: [1, 1.01, 1.02],
    "I(0.002 / (t + 0.001))": lambda x, y: [0.01],
    "np.sin(16 * np.pi * t)": lambda x, y: np.arange(0, 10, 0.25),
    "np.sqrt(np.abs(t - 5) / 5)": lambda x, y: [5],
}


@pytest.mark.parametrize("term", TERMS)
def test_the_likelihood_of_a_term_that_is_not_smooth(cohort, term):
    code = compile(term, "term", "eval")
    wanted = []
    for row in cohort[1::2][:8].itertuples():

        def log_hazard(t, row=row):
            return -2 + 2 * float(eval(code, {**globals(), "I": float, **row._asdict(), "t": t}))

        exposure = cumulative(log_hazard, TERMS[term](row.x, row.y), row.t)
        wanted.append((row.state == 2) * log_hazard(row.t) - exposure)
    assert model_of(cohort, term).loglikeobs([-2, 2])[:8] == pytest.approx(wanted, 1e-4, 3e-4)


def test_single_precision_is_not_taken_for_jumps(cohort):
    params = [-2, 2]
    wanted = model_of(cohort, "I(np.sin(t) + window(t))").loglike(params)
    assert model_of(cohort, "single_precision(t)").loglike(params) == pytest.approx(
        wanted, abs=5e-3
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("x:window(t)", lambda x: x),
        ("C(np.digitize(t, [5, 5.05]) % 2 + (x > 9))", lambda x: 1),
        ("offset(2 * window(t))", lambda x: 1),
    ],
)
def test_a_window_inside_another_term(cohort, term, column):
    cohort = cohort.copy()
    cohort.loc[1, ["t", "state"]] = 5.02, 2
    ends = cohort[1::2]
    effect = 2 * column(ends["x"])
    inside = ends["t"].clip(5, 5.05) - 5
    exposure = np.exp(-2) * (ends["t"] + inside * np.expm1(effect))
    wanted = (ends["state"] == 2) * (-2 + effect * window(ends["t"])) - exposure
    params = [-2, 1 if "offset" in term else 2]
    assert model_of(cohort, term).loglikeobs(params) == pytest.approx(wanted.to_numpy())


def test_a_spline_with_a_narrow_hat(cohort):
    knots = [0, 1, 1.01, 1.02, END]
    model = model_of(cohort, "bs(t, knots=[1, 1.01, 1.02], degree=1)")
    wanted = [
        (row.state == 2) * -2
        - cumulative(lambda t: -2 + np.interp(t, knots, [0, 0, 5, 0, 0]), knots, row.t)
        for row in cohort[1::2].itertuples()
    ]
    assert model.loglikeobs([-2, 0, 5, 0, 0]) == pytest.approx(wanted)


@pytest.fixture(scope="module")
def windowed():
    """Return a fit whose hazard is higher from 5 to 5.05 after each subject's own onset."""
    rng = np.random.default_rng(1)
    onset = rng.uniform(0, 4, 3000)
    spent = rng.exponential(size=3000) / 0.05
    time = spent - 19 * np.clip((spent - onset - 5) / 20, 0, 0.05)
    data = survival_table(time, onset=onset)
    return data, model_of(data, "window(t - onset)").fit()


def test_the_hazard_ratio_of_a_window_is_events_over_time_at_risk(windowed):
    data, results = windowed
    ends = data[1::2]
    since, dead = ends["t"] - ends["onset"], ends["state"] == 2
    events = (dead * window(since)).sum()
    risk = (since.clip(5, 5.05) - 5).sum()
    wanted = events / risk / ((dead.sum() - events) / (ends["t"].sum() - risk))
    assert np.exp(results.params.iloc[1]) == pytest.approx(wanted, rel=1e-5)


def test_predictions_find_a_window_beyond_the_data_even_from_a_file(windowed, tmp_path):
    results = windowed[1]
    rate, ratio = np.exp(results.params)
    results.save(tmp_path / "fit")
    for fit in (results, type(results).load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(outside|beyond)")
            found = fit.predict(0, 30, {"onset": 17.123}).iloc[0, 0]
        assert found == pytest.approx(np.exp(-rate * (30 + 0.05 * (ratio - 1))), rel=1e-7)


def test_simulation_finds_a_window():
    params = {"1->2:Intercept": -4, "1->2:window(t)": 6}
    data = simulate({"1->2": "window(t)"}, params, visits=[0, END], n=4000, time="t", rng=0)
    wanted = np.exp(-np.exp(-4) * (END + 0.05 * np.expm1(6)))
    assert np.mean(data["state"][1::2] == 1) == pytest.approx(wanted, abs=0.025)


def test_the_observed_grid_still_holds_a_window_at_the_start(cohort):
    ends = cohort[1::2]
    wanted = -2 * (ends["state"] == 2) - np.exp(-2) * ends["t"]
    model = model_of(cohort, "offset(window(t))", grid="observed")
    assert model.loglikeobs([-2, 1]) == pytest.approx(wanted.to_numpy())


@pytest.mark.parametrize("grid", ["observed", 0.5, "continuous"])
def test_piecewise_in_a_season_is_cut_under_every_grid(grid):
    data = survival_table(np.array([1.0, 2.6, 3.1, 99]))
    ends = data[1::2]
    late = 0.75 * (ends["t"] // 1) + (ends["t"] % 1 - 0.25).clip(0)
    wanted = np.array([-1, -1, -2, 0]) - np.exp(-2) * (ends["t"] + late * np.expm1(1))
    found = model_of(data, "piecewise(t % 1, [0.25])", grid).loglikeobs([-2, 1])
    assert found == pytest.approx(wanted.to_numpy())


def test_a_term_too_rough_to_follow_warns(cohort):
    with pytest.warns(SpecificationWarning, match="too often"):
        model_of(cohort, "I(1e6 * np.pi * t % 1)")


@pytest.fixture(scope="module")
def early_deaths():
    time = 3 * np.random.default_rng(0).weibull(0.7, 600)
    return survival_table(time, end=5, x=np.arange(600) % 7)


def test_predictions_with_crowded_knots_meet_their_tolerance():
    time = 3 * np.random.default_rng(0).weibull(0.4, 600)
    results = model_of(survival_table(time), 'pspline(t, knots="quantile")').fit(smoothing=1)
    design, params = results.model._problem.spec.design, results.params.to_numpy()
    exposure = cumulative(
        lambda t: (design.table(params) @ design.matrix({}, np.array([t]))).item(),
        design.factors[0].basis.knots,
        9,
    )
    assert results.predict(0, 9).iloc[0, 0] == pytest.approx(np.exp(-exposure), abs=1e-6)


@pytest.mark.parametrize("term", ["center(np.log(t))", "standardize(np.log(t))"])
def test_centred_log_time_from_zero_is_a_weibull_hazard(early_deaths, term):
    wanted = model_of(early_deaths, "weibull(t)").fit().llf
    assert model_of(early_deaths, term).fit().llf == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    "term", ["cr(np.log(t), df=3, constraints='center')", "pspline(standardize(np.log(t)))"]
)
def test_splines_of_log_time_from_zero(early_deaths, term):
    results = model_of(early_deaths, term).fit()
    assert results.llf > model_of(early_deaths, "weibull(t)").fit().llf - 0.01  # a special case
    for time in (0.1, 2):
        alive = np.mean(early_deaths["t"][1::2] > time)
        assert results.predict(0, time).iloc[0, 0] == pytest.approx(alive, abs=0.03)


def test_refusals_of_log_time_give_no_remedy_that_is_in_use(early_deaths):
    with pytest.raises(SpecificationError, match=r"at t = 0.*pspline\(\), or cr\(\)"):
        model_of(early_deaths, "bs(np.log(t), df=4)")
    with pytest.raises(DataError, match='use grid="continuous"'):
        model_of(early_deaths, "cr(np.log(t), df=3, constraints='center')", grid="observed")
    for grid in ("observed", "continuous"):
        with pytest.raises(DataError, match="time 0: shift the time"):
            model_of(early_deaths, "center(np.log(t - 1))", grid)


@pytest.mark.parametrize(("term", "power"), [("I(1 / t)", 1), ("I(1 / np.sqrt(t))", 0.5)])
def test_a_pole_at_time_zero_leaves_its_coefficient_determined(term, power):
    ticks = np.linspace(1e-9, END, 10_001)
    hazard = np.exp(-1 - 0.5 / ticks**power)
    spent = np.random.default_rng(0).exponential(size=500)
    time = np.interp(spent, integrate.cumulative_trapezoid(hazard, ticks, initial=0), ticks)
    results = model_of(survival_table(time), term).fit()
    assert (np.abs(results.params - [-1, -0.5]) < 3 * results.bse).all()


@pytest.mark.parametrize("span", [40, 1000])
def test_jumps_are_placed_as_closely_as_times_far_from_zero_allow(span):
    start, end = 1.6e9 + np.array([0.37, span + 0.101])
    data = studies.histories([(start, 1), (end, 2)], [(start, 1), (end, 1)])
    graph = {"1->2": "I(t % 1 < 0.1)"}
    model = studies.model(data, transitions=graph, death=2, grid="continuous")
    exposure = end - start + 0.1 * span * np.expm1(2)
    assert model.loglike([0, 2]) == pytest.approx(-2 * exposure, rel=3e-6)
