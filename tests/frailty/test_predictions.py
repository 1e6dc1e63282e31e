"""Predictions with a frailty, against SciPy's quadrature of matrix exponentials."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats

from statsmodels_msm import (
    DataError,
    MultiStateMarkov,
    PredictionWarning,
    SpecificationError,
    graphics,
    simulate,
)
from tests import reference

MOVES = {"1->2": "x + frailty(id)", "1->3": "1", "2->3": "frailty(id)"}
TRUTH = {
    "1->2:Intercept": -1.5,
    "1->2:x": 0.5,
    "1->2:frailty(id)": 1.5,
    "1->3:Intercept": -3.0,
    "2->3:Intercept": -1.5,
    "2->3:frailty(id)": -0.8,
}
X = {"x": 1.0}


def model_of(data, moves=MOVES, **more):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=moves, **more
    )


@pytest.fixture(scope="module")
def data():
    exog = pd.DataFrame({"x": np.arange(400) % 2.0})
    return simulate(MOVES, TRUTH, visits=[0, 1, 2, 4, 7], exog=exog)


@pytest.fixture(scope="module")
def results(data):
    return model_of(data).fit(TRUTH, cov_type="oim")


def generator(params, z, x=1.0):
    a, effect, b, c, d, e = params
    q12, q13, q23 = np.exp([a + effect * x + b * z, c, d + e * z])
    return np.array([[-q12 - q13, q12, q13], [0, -q23, q23], [0, 0, 0]])


def mean(function):
    return integrate.quad_vec(lambda z: function(z) * np.exp(-z * z / 2), -9, 9, epsrel=1e-8)[
        0
    ] / np.sqrt(2 * np.pi)


def chances(params, t, z, x=1.0):
    return linalg.expm(generator(params, z, x) * t)


def times_left(params, z, x=1.0):
    return np.linalg.inv(-generator(params, z, x)[:2, :2])


def test_probabilities_and_times_are_means_over_z(results):
    params = results.params
    wanted = mean(lambda z: chances(params, 5, z))
    assert_allclose(results.predict(0, 5, X), wanted, atol=1e-7)
    assert_allclose(results.model.predict(params, 0, 5, X), wanted, atol=1e-7)
    assert_allclose(results.predict(0, 5, X, frailty=-1), chances(params, 5, -1), atol=1e-9)
    left = results.life_expectancy(exog=X, draws=0).matrix()[[1, 2]]
    assert_allclose(left, mean(lambda z: times_left(params, z)), rtol=1e-6)


def test_a_quantile_inverts_the_marginal_survival(results):
    median = results.survival_quantile(exog=X, draws=0, initial=1).matrix().to_numpy().item()
    assert_allclose(mean(lambda z: chances(results.params, median, z)[0, 2]), 0.5, atol=1e-5)


@pytest.mark.parametrize("xs", [[1.0], [0.0, 1.0]])
def test_ratios_are_among_selected_survivors(results, xs):
    params = results.params
    options = {"exog": pd.DataFrame({"x": xs}), "average": len(xs) > 1, "draws": 0}

    def parts(z, x):
        there = chances(params, 6, z, x)[0, :2]
        moving = there * generator(params, z, x)[[0, 1], [1, 2]]
        return np.array([there, moving, there @ times_left(params, z, x)])

    there, moving, left = mean(lambda z: sum(parts(z, x) for x in xs))
    assert_allclose(results.prevalence(6, **options).matrix(), [there / there.sum()], rtol=1e-6)
    hazards = results.intensities(6, **options).matrix().to_numpy()
    assert_allclose(hazards[[0, 1], [1, 2]], moving / there, rtol=1e-5)
    table = results.life_table([6], **options).matrix()[[1, 2]]
    assert_allclose(table, [left / there.sum()], rtol=1e-6)


def test_a_hazard_at_the_start_is_that_of_a_log_normal(results):
    a, effect, b = results.params.iloc[:3]
    assert_allclose(results.intensities(exog=X).matrix().loc[1, 2], np.exp(a + effect + b * b / 2))
    given = results.intensities(9, X, frailty=2).matrix()
    assert_allclose(given, generator(results.params, 2))
    assert_allclose(results.baseline_params().loc[("1->2", "rate"), "estimate"], np.exp(a))


def test_hazards_that_vary_are_integrated_at_every_node():
    moves = {"1->2": "gompertz(time) + frailty(id)"}
    params = {"1->2:Intercept": -3, "1->2:gompertz(time)": 0.3, "1->2:frailty(id)": 2.5}
    model = model_of(simulate(moves, params, visits=[0, 4, 9], n=30), moves)
    wanted = mean(lambda z: np.exp(-np.exp(-3 + 2.5 * z) * (np.exp(2.7) - np.exp(0.6)) / 0.3))
    assert_allclose(model.predict(params, 2, 9).loc[1, 1], wanted, atol=2e-6)


def test_a_stay_clock_is_followed_at_every_node():
    moves = {"1->2": "frailty(id)", "2->3": "weibull(u) + frailty(id)"}
    names = ["1->2:Intercept", "1->2:frailty(id)", "2->3:Intercept", "2->3:weibull(u)"]
    params = dict(zip([*names, "2->3:frailty(id)"], [-1, 1, -1, 1, 1], strict=True))
    options = {"stay": "u", "observation": "exact"}
    data = simulate(moves, params, visits=[0, 3], n=3000, **options)

    def living(z):
        rate = np.exp(z - 1)
        ill = integrate.quad(lambda s: rate * np.exp(-rate * (s + (3 - s) ** 2 / 2)), 0, 3)[0]
        return np.array([np.exp(-3 * rate), ill])

    wanted = mean(living)
    simulated = np.bincount(data.groupby("id")["state"].last())[1:]
    assert stats.chisquare(simulated, 3000 * np.append(wanted, 1 - wanted.sum())).pvalue > 0.001
    results = model_of(data[data["id"] < 60], moves, grid="continuous", **options).fit(params)
    assert_allclose(results.predict(0, 3, draws=params).loc[1, [1, 2]], wanted, atol=1e-5)
    shares = results.prevalence(3, draws=params).matrix()
    assert_allclose(shares, [wanted / wanted.sum()], atol=1e-5)
    with pytest.raises(SpecificationError, match="stay clock"):
        results.intensities(1, stayed=1)


def history_mean(params, rows, function):
    states = rows["state"].to_numpy() - 1
    steps = list(zip(np.diff(rows["time"]), states[:-1], states[1:], strict=True))
    x = rows["x"].iloc[0]

    def both(z):
        likelihood = np.prod([chances(params, t, z, x)[r, s] for t, r, s in steps])
        return likelihood * np.array([function(params, z, x), 1])

    nodes, weights = special.roots_hermitenorm(40)
    top, bottom = weights @ [both(z) for z in nodes]
    return top / bottom


def test_a_posterior_prediction_rests_on_the_history(data, results):
    last = data.groupby("id").tail(1).query("state == 2").iloc[[3, 0, 3]].reset_index()
    found = results.survival(7, 10, last, initial="state", frailty="posterior", method="delta")
    table = found.summary_frame()

    def alive(params, row):
        rows = data[data["id"] == last["id"][row]]
        return history_mean(params, rows, lambda params, z, x: chances(params, 3, z, x)[1, 1])

    params = results.params.to_numpy()
    assert_allclose(table["estimate"], [alive(params, row) for row in (0, 1, 0)], atol=1e-4)
    slopes = optimize.approx_fprime(params, alive, 1e-5, 1)
    assert_allclose(table["se"].iloc[1], np.sqrt(slopes @ results.cov_params() @ slopes), rtol=2e-3)


def test_each_draw_is_marginal(results):
    found = results.survival(0, 5, X, initial=1, draws=60)
    drawn = results.draw_params(60).iloc[7]
    wanted = 1 - mean(lambda z: chances(drawn, 5, z)[0, 2])
    assert_allclose(found.draws.to_numpy()[7], wanted, atol=1e-4)


def test_what_would_forget_the_selection_is_refused(results):
    reached = results.transition_probabilities(0, 3, X, draws=0).select(from_=1)
    with pytest.raises(SpecificationError, match="have been selected"):
        results.survival(3, 5, X, initial=reached)
    with pytest.raises(SpecificationError, match="no long run"):
        results.prevalence(exog=X)
    given = {"exog": X, "frailty": 1, "draws": 0}
    reached = results.transition_probabilities(0, 3, **given).select(from_=1)
    chained = results.predict(3, 5, initial=reached, **given)
    assert_allclose(chained, chances(results.params, 5, 1)[:1])


@pytest.mark.parametrize("frailty", ["marginal", True, np.nan, [0, 1], 50])
def test_a_frailty_is_one_number_or_posterior(results, frailty):
    with pytest.raises(SpecificationError, match="one value of a standard normal"):
        results.predict(0, 1, X, frailty=frailty)


def test_a_posterior_needs_a_fitted_level_and_a_frailty_needs_its_term(data, results):
    with pytest.raises(DataError, match="no history"):
        results.predict(0, 1, {"x": 0, "id": 9999}, frailty="posterior")
    with pytest.raises(SpecificationError, match="would do nothing"):
        model_of(data, list(MOVES)).fit().predict(0, 1, frailty=0)


def test_a_cohort_warns_if_the_fit_had_late_entrants(data):
    late = data.assign(time=data["time"] + data["id"] % 3)
    results = model_of(late).fit(TRUTH)
    with pytest.warns(PredictionWarning, match="more selected"):
        results.intensities(5, X, draws=0)
    results.prevalence(5, X, since=2, initial=1, draws=0)
    line = graphics.plot_hazards(results, X, time=[1, 2], frailty=0).axes[0].lines[0]
    assert_allclose(line.get_ydata(), generator(results.params, 0)[0, 1])


def test_other_subjects_are_integrated_over_their_own_z(data, results):
    others = data[data["id"] == 5].assign(id="new")
    steps = list(zip(np.diff(others["time"]), others["state"], others["state"][1:], strict=False))
    wanted = mean(
        lambda z: np.prod([chances(results.params, t, z, 0)[r - 1, s - 1] for t, r, s in steps])
    )
    assert_allclose(results.loglike_new(others)["new"], np.log(wanted), atol=1e-3)


def test_simulation_draws_one_new_z_for_each_level():
    moves = {"1->2": "frailty(pair)"}
    params = {"1->2:Intercept": -0.5, "1->2:frailty(pair)": 1.5}
    exog = pd.DataFrame({"pair": np.arange(6000) // 2})

    def assert_like_the_model(table, params, count):
        ends = table.groupby("id").last()
        moved = (ends["state"] == 2).groupby(ends["pair"]).sum()
        assert len(moved) == count
        a, b = params.values()
        wanted = mean(lambda z: stats.binom.pmf([0, 1, 2], 2, -np.expm1(-np.exp(a + b * z))))
        assert stats.chisquare(np.bincount(moved), count * wanted / wanted.sum()).pvalue > 0.001

    table = simulate(moves, params, visits=[10, 11], exog=exog)
    assert_like_the_model(table, params, 3000)
    results = model_of(table[table["pair"] < 300].assign(w=10), moves, weights="w").fit()
    assert_like_the_model(results.simulate(), results.params.to_dict(), 3000)


@pytest.mark.parametrize("name", reference.cases_of("frailty"))
def test_the_references_transition_matrices(name):
    case = reference.cases_of("frailty")[name]
    table = pd.read_csv(reference.locate() / "data" / case["data"])
    model = MultiStateMarkov.from_formula(case["formula"], table, **case["model"])
    wanted = case["transition_matrix"]
    given = case["at"]["params"], wanted["start"], wanted["end"], wanted["exog"]
    assert_allclose(model.predict(*given), wanted["marginal"], atol=1e-6)
    assert_allclose(model.predict(*given, frailty=1), wanted["frailty_1"], atol=1e-6)
