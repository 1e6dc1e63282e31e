"""The renewal equation on hard hazards, against simulation, transforms and nested quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from statsmodels_msm import (
    MultiStateMarkov,
    PredictionWarning,
    SpecificationError,
    graphics,
    simulate,
)
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.prediction import engine, renewal
from tests.stays import exact

X = {"x": 0}


@cache
def fitted():
    return exact.model().fit()


def at(params):
    return pd.DataFrame([params])


def test_re_entry_against_simulated_histories():
    rng = np.random.default_rng(1)
    n, end, stayed = 400_000, 3.0, 0.5
    state, entry, time = np.full(n, 2), np.full(n, -stayed), np.zeros(n)
    spent, visits = np.zeros((2, n, 4))
    while (rows := np.flatnonzero((state < 3) & (time < end))).size:
        when, to = np.full(len(rows), end), state[rows]
        for (source, target), (rate, shape, _) in exact.WEIBULLS.items():
            reached = (time - entry)[rows] ** shape + rng.exponential(size=len(rows)) / rate
            own = np.where(state[rows] == source, entry[rows] + reached ** (1 / shape), np.inf)
            when, to = np.minimum(own, when), np.where(own < when, target, to)
        spent[rows, state[rows]] += when - time[rows]
        visits[rows, to] += when < end
        state[rows], entry[rows], time[rows] = to, when, when
    given = {"stayed": stayed, "draws": at(exact.true_params())}
    for method, seen in [
        ("transition_probabilities", np.eye(4)[state, 1:]),
        ("life_expectancy", spent[:, 1:3]),
        ("expected_visits", visits[:, 1:]),
    ]:
        found = getattr(fitted(), method)(0, end, X, **given).matrix().loc[2][: seen.shape[1]]
        assert (np.abs(found - seen.mean(axis=0)) < 3.5 * seen.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize(("shape", "speed"), [(0.3, 1), (3, 1), (0.5, 30)])
def test_discounted_time_against_laplace_transforms(shape, speed):
    moves = {(0, 1): (speed, shape), (1, 0): (speed, shape), (0, 2): (0.1, 1), (1, 2): (0.3, 0.4)}
    params = dict.fromkeys(exact.true_params(), 0.0)
    for (source, target), (rate, power) in moves.items():
        name = f"{source + 1}->{target + 1}"
        params[f"{name}:Intercept"] = np.log(rate * power)
        if power != 1:
            params[f"{name}:weibull(u)"] = power - 1

    def transform(state, weight):
        def term(log):
            u = np.exp(log)
            total = sum(rate * u**p for (source, _), (rate, p) in moves.items() if source == state)
            return u * weight(u) * np.exp(-total - u / 2)

        return integrate.quad(term, -90, 5, points=[-20, -8, -3, 0], limit=200)[0]

    onward = [transform(state, lambda u: speed * shape * u ** (shape - 1)) for state in (0, 1)]
    once = np.diag([transform(state, np.ones_like) for state in (0, 1)])
    wanted = np.linalg.solve([[1, -onward[0]], [-onward[1], 1]], once)
    found = fitted().life_expectancy(0, 40, X, discount=0.5, stayed=0, draws=at(params))
    np.testing.assert_allclose(found.matrix()[[1, 2]], wanted, atol=2e-6)


@cache
def one_way():
    """Return the histories up to any recovery, with everybody well at time 0."""
    data = exact.histories(300)
    data = data[data.groupby("id")["state"].transform("first") == 1]
    return data[(data.groupby("id")["state"].diff() < 0).groupby(data["id"]).cumsum() == 0]


def illness_death(formula, onset="weibull(t)", **options):
    transitions = {"1->2": onset, "1->3": "1", "2->3": formula}
    plan = {"stay": "u", "observation": "exact", "grid": "continuous", "transitions": transitions}
    return exact.MultiStateMarkov.from_formula(
        "state ~ t", one_way(), subject="id", **plan | options
    )


def gauss(cuts, low, high, nodes=24):
    """Return a rule that is graded towards each cut."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    edges = np.unique(np.clip([low, *cuts, high], low, high))
    half = np.diff(edges)[:, None] / 2
    y = (x + 1) / 2
    places = [edges[:-1, None] + half * y**5, edges[1:, None] - half * y**5]
    return np.ravel(places), np.ravel([half * 2.5 * w * y**4] * 2)


@pytest.mark.parametrize(
    "formula",
    [
        "piecewise(u, knots=[0.3, 1]) + piecewise(t, knots=[2])",
        "I(u > 0.3) * I(t > 2) + piecewise(t - u, knots=[1])",
        "weibull(u) + I(t > 2) + I(t - u)",
        "I(t - u)",
        "pspline(u, k=5) + weibull(t)",
        "tensor(t, u, k=4)",
        "pspline(t, k=4, period=2) + u",
        "I(np.minimum(u, 1)) + I(np.floor(t / 2))",
    ],
)
def test_terms_in_either_clock_against_nested_quadrature(formula):
    model = illness_death(formula)
    design = model._spec.design
    params = pd.Series(np.random.default_rng(0).uniform(-0.5, 0.4, len(design.names)), design.names)
    params[["1->2:Intercept", "1->2:weibull(t)", "1->3:Intercept"]] = np.log([0.15, 1, 0.1])
    params["1->2:weibull(t)"] = -0.7
    on_stay = design.on_stay_clock
    table = design.table(params.to_numpy())[2]

    def lasts(entry, since, end):
        u, w = gauss([0.3, 1, 2 - entry], since - entry, end - entry)
        entries = {"(time of entry)": np.full(len(u), entry)}
        return np.exp(-w @ np.exp(table @ on_stay.matrix(entries, u, states=ill.repeat(len(u), 0))))

    ill = np.array([[False, True, False]])
    # In the cumulative hazard of onset, t ** 0.3 / 2, its density is bounded.
    z, w = gauss(np.array([1, 1.5, 1.7, 2, 2.2]) ** 0.3, 0, 2.5**0.3, 10)
    onsets = z ** (1 / 0.3)
    wanted = w @ (np.exp(-z / 2 - 0.1 * onsets) / 2 * [lasts(e, e, 2.5) for e in onsets])
    found = model.predict(params, 0, 2.5, stayed=0)
    assert found.loc[1, 2] == pytest.approx(wanted, abs=3e-6)
    found = model.predict(params, 1, 2.5, stayed=0.25)
    assert found.loc[2, 2] == pytest.approx(lasts(0.75, 1, 2.5), abs=3e-6)


@pytest.mark.parametrize(("zero", "shape"), [(50, 0.3), (2000, 0.15)])
def test_a_weibull_term_whose_zero_is_late(zero, shape):
    moves = {"1->2": f"weibull(t - {zero})", "1->3": "1", "2->3": f"weibull(t - {zero}) + u"}
    data = one_way().assign(t=one_way()["t"] + zero)
    plan = {"stay": "u", "observation": "exact", "grid": "continuous", "transitions": moves}
    model = MultiStateMarkov.from_formula("state ~ t", data, subject="id", **plan)

    def path(z):
        onset = z ** (1 / shape)
        return np.exp(-z / 2 - 0.1 * onset - 0.3 * (2.5**0.6 - onset**0.6)) / 2

    params = [np.log(shape / 2), shape - 1, np.log(0.1), np.log(0.18), -0.4, 0]
    found = model.predict(params, zero, zero + 2.5, stayed=0)
    assert found.loc[1, 2] == pytest.approx(integrate.quad(path, 0, 2.5**shape)[0], abs=1e-6)


def test_rough_draws_and_the_delta_method(monkeypatch):
    ask = {"start": 0, "end": [1, 2, 3], "exog": X, "stayed": 0}
    monkeypatch.setattr(renewal, "_WORTH_COARSENING", 0)
    rough = fitted().survival(**ask, draws=40)
    delta = fitted().survival(**ask, method="delta").summary_frame()["se"]
    monkeypatch.setattr(renewal, "_WORTH_COARSENING", np.inf)
    np.testing.assert_allclose(rough.draws, fitted().survival(**ask, draws=40).draws, atol=2e-4)
    fine = fitted().survival(**ask, method="delta").summary_frame()["se"]
    np.testing.assert_allclose(delta, fine, rtol=2e-3)
    np.testing.assert_allclose(rough.summary_frame()["se"], fine, rtol=0.3)


def test_a_rule_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(engine, "AGREEMENT", 1e-15)
    monkeypatch.setattr(renewal, "_MOST_POINTS", 0)
    with pytest.warns(PredictionWarning, match="too abruptly"):
        fitted().survival(0, 2, X, stayed=0, draws=0)


@pytest.mark.parametrize("rate", [1e4, 1e12])
def test_round_trips_too_quick_to_follow_warn(rate, monkeypatch):
    monkeypatch.setattr(renewal, "_MOST_POINTS", 0)
    params = exact.true_params() | {"1->2:weibull(u)": 0, "2->1:weibull(u)": 0}
    params |= dict.fromkeys(["1->2:Intercept", "2->1:Intercept"], np.log(rate))
    with pytest.warns(PredictionWarning, match="back and forth too often"):
        exact.model().predict(pd.Series(params), 0, 2, X, stayed=0)


def test_quantiles_of_many_draws_invert_survival():
    ask = {"exog": X, "stayed": 0, "initial": 2}
    draws = fitted().draw_params(51)
    times = np.ravel(fitted().survival_quantile(0, 10, **ask, q=0.2, draws=draws).draws)
    for one in np.argsort(times)[[3, 20]]:
        alive = fitted().survival(0, times[one], **ask, draws=draws.iloc[[one]])
        assert alive.matrix().to_numpy().item() == pytest.approx(0.8, abs=1e-3)


def test_a_start_is_an_entry_and_says_so():
    results = illness_death("weibull(u)", "weibull(u)").fit()
    found = results.survival(0, 2, draws=0)
    assert "A subject who starts in state 1 or 2 has just entered it" in " ".join(found.notes)
    assert found.matrix().equals(results.survival(0, 2, draws=0, stayed=0).matrix())
    ask = {"start": 1, "end": 2, "initial": 2, "draws": 0}
    notes = " ".join((results.survival(**ask, stayed=0.5) - results.survival(**ask)).notes)
    assert "In the first, a subject who starts in state 2 has been there for 0.5." in notes
    assert "In the second, a subject who starts in state 2 has just entered it." in notes
    with pytest.warns(PredictionWarning, match="No move leads to state 1.*such as 1 for"):
        results.survival(1, 2, draws=0)
    rows = pd.DataFrame({"now": [2, 2], "spent": [0.2, 0.7]})
    with pytest.warns(PredictionWarning, match="taken to have just entered"):
        results.survival(1, 2, rows, initial="now", draws=0)
    with pytest.warns(PredictionWarning, match="had spent 'spent'"):
        fitted().survival(0, 2, X, initial=2, draws=0)
    with pytest.warns(PredictionWarning, match="`stayed` = 365 is far outside"):
        results.survival(1, 2, stayed=365, draws=0)


@pytest.mark.parametrize(
    ("method", "given", "message", "remedy"),
    [
        ("survival", {"step": 0.5}, "would forget the time", {"step": None}),
        ("survival", {"stayed": -1}, "not negative", {"stayed": 1}),
        ("survival", {"stayed": [1, 2]}, "one finite number", {"stayed": "x"}),
        ("survival", {"stayed": "x", "exog": {"x": -1}}, "negative", {"exog": X}),
        ("life_expectancy", {"end": np.inf}, "finite `end`", {"end": 5}),
        ("survival_quantile", {"end": np.inf}, "finite `end`", {"end": 0.01}),
    ],
)
def test_refusals_and_their_remedies(method, given, message, remedy):
    ask = {"start": 0, "end": 2, "exog": X, "stayed": 0, "draws": 0} | given
    with pytest.raises((SpecificationError, DataError), match=message):
        getattr(fitted(), method)(**ask)
    getattr(fitted(), method)(**ask | remedy)


def test_other_refusals():
    with pytest.raises(SpecificationError, match="at u = 0: give `stayed`"):
        fitted().intensities(1, X)
    shares = fitted().prevalence(1, X, since=0, initial=1, stayed=0, draws=0)
    with pytest.raises(SpecificationError, match="not the time spent in state 1 or 2"):
        fitted().life_table(1, 3, X, shares, draws=0)
    fitted().life_table(1, 3, X, shares, draws=0, stayed=0.5)
    with pytest.raises(SpecificationError, match="`stayed` would do nothing"):
        illness_death("1", stay=None).fit().survival(0, 1, stayed=0)
    with pytest.raises(SpecificationError, match="finite `end`"):
        illness_death("I(t - u)", "1").fit().life_expectancy(0)


def test_figures_of_hazards():
    params = fitted().params

    def hazard(u):
        return np.exp(params["2->1:Intercept"] + params["2->1:weibull(u)"] * np.log(u))

    clocked, plain = graphics.plot_hazards(fitted(), X, transitions=["2->1", "1->3"]).axes
    u, drawn = clocked.lines[0].get_data()
    np.testing.assert_allclose(drawn, hazard(u))
    assert clocked.get_xlabel().startswith("Time in the state")
    assert plain.get_xlabel() == "t"
    (panel,) = graphics.plot_hazards(fitted(), X, transitions="2->1", stayed=0.5).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), hazard(0.5))
    assert panel.get_xlabel() == "t, after 0.5 in the state"
    u, drawn = graphics.plot_stay_hazard(fitted(), X, states=2).axes[0].lines[0].get_data()
    death = np.exp(params["2->3:Intercept"]) * u ** params["2->3:weibull(u)"]
    np.testing.assert_allclose(drawn[10:], (hazard(u) + death)[10:], rtol=1e-3)


def test_time_is_refused_where_no_hazard_is_drawn_against_it():
    with pytest.raises(SpecificationError, match="`time` would do nothing"):
        graphics.plot_hazards(fitted(), X, transitions="2->3", time=[1, 2])


def test_stayed_may_be_a_duration():
    given = {"transitions": {"1->2": "weibull(u)"}, "stay": "u", "observation": "exact"}
    data = simulate(params=[-1, 0.5], visits=[0, 3], exog={"x": [0] * 60}, rng=1, **given)
    data["time"] = pd.to_timedelta(data["time"], "D")
    results = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", time_unit="days", grid="continuous", **given
    ).fit()
    rate, shape = results.baseline_params()["estimate"]
    half = pd.Timedelta(hours=12)
    for exog, stayed in (None, half), (pd.DataFrame({"since": [half]}), "since"):
        alive = results.survival(1, 2, exog, stayed=stayed, draws=0).summary_frame()["estimate"]
        assert alive[0] == pytest.approx(np.exp(-rate * (1.5**shape - 0.5**shape)))
