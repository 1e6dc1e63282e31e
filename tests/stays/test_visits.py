"""Fits with a stay clock on panel data: their derivatives, options and refusals."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm import DataError
from statsmodels_msm.likelihood.samples import Sample
from statsmodels_msm.numerics.parts import Parts
from tests.stays import visits
from tests.stays.panel_models import GRAPHS, ILLNESS, LAWS, model, oracle, params, study


@pytest.mark.parametrize("grid", ["observed", 0.7, "continuous"])
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_an_idle_clock_leaves_the_markov_likelihood_on_each_grid(grid):
    markov = {(1, 2): "gompertz(t)", (1, 3): "z", (2, 3): "z"}
    clocked = markov | {(2, 3): "z + gompertz(u)"}
    data = study(markov, 60, hidden=0.2, watched=0.2)
    found = model(clocked, data, grid=grid).loglike(params(clocked) | {"2->3:gompertz(u)": 0})
    assert found == pytest.approx(model(markov, data, grid=grid).loglike(params(markov)), abs=2e-3)


@pytest.mark.parametrize("name", ["illness", "recovery after"])
def test_derivatives_of_the_mixture(name):
    data = study(GRAPHS[name], 30, hidden=0.2, watched=0.2)
    problem = model(GRAPHS[name], data.assign(w=1 + data["id"] % 3), weights="w")._problem
    likelihood = problem.coarsest
    rng = np.random.default_rng(0)
    size = len(problem.parametrisation.cells.column)
    at, way = rng.normal(size=(2, size)) / 5
    metric = np.cov(rng.normal(size=(size, 30)))
    ahead, behind = (likelihood.evaluate(at + step * way) for step in (1e-5, -1e-5))
    loglike, score, outer = ((a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True))
    information, slope = likelihood.second_order(at, metric)
    assert likelihood.evaluate(at).score @ way == pytest.approx(loglike, rel=1e-6)
    assert -information @ way == pytest.approx(score, rel=1e-5, abs=1e-6)
    assert slope @ way == pytest.approx(np.sum(outer * metric), rel=1e-5)
    weights = likelihood.weights * (np.arange(len(likelihood.weights)) % 3)
    sample = Sample(np.flatnonzero(weights), weights[weights > 0])
    part = problem.part(Parts([sample])).likelihood.evaluate(at)
    for own, whole in zip(part, likelihood.reweighted(weights).evaluate(at), strict=True):
        assert own == pytest.approx(whole, rel=1e-3, abs=1e-3)


def test_weights_are_copies_and_sandwiches_are_of_subjects():
    data = visits.study(LAWS, 120, hidden=0.2)
    data["w"] = 1 + data["id"] % 2
    copies = pd.concat([data, data[data["w"] == 2].assign(id=lambda d: d["id"] + 1000)])
    written = model(ILLNESS, copies)
    results = written.fit(cov_type="robust")
    weighted = model(ILLNESS, data, weights="w").fit(cov_type="robust")
    assert weighted.params.to_numpy() == pytest.approx(results.params, abs=1e-3)
    assert weighted.bse.to_numpy() == pytest.approx(results.bse, rel=1e-3)
    steps = 1e-5 * np.eye(len(results.params))
    at = results.params.to_numpy()
    scores = np.transpose([written.loglikeobs(at + h) - written.loglikeobs(at - h) for h in steps])
    half = np.linalg.solve(written.hessian(at), scores.T / 2e-5)
    assert results.bse.to_numpy() == pytest.approx(np.linalg.norm(half, axis=1), rel=0.01)


@pytest.mark.parametrize("criterion", ["aic", "reml"])
def test_a_spline_in_the_stay_finds_its_lambda(criterion):
    data = visits.study(LAWS | {(1, 2): (-2, 3.5, 0)}, 200)
    fitted = model({(1, 2): "pspline(u, k=5)", (1, 3): "1", (2, 3): "gompertz(u)"}, data)
    results = fitted.fit(smoothing=criterion)
    assert results.converged
    best = results.smoothing.iloc[0]
    assert best < 1e3
    grid = fitted.fit(smoothing=criterion, smoothing_grid=best * np.array([0.5, 1, 2]))
    assert grid.smoothing.iloc[0] == pytest.approx(best)


def test_a_coarse_grid_is_noticed():
    data = visits.study(LAWS | {(2, 3): (-1, 2.5, 0)}, 400)
    formulas = {(1, 2): "1", (1, 3): "1", (2, 3): "gompertz(u)"}
    assert 'grid="continuous"' in str(model(formulas, data, grid="observed").fit().summary())


REFUSED = {
    "recovery": ({(1, 2): "1", (2, 1): "weibull(u)", (2, 3): "1"}, {}, "only one unknown"),
    "two in a row": ({(1, 2): "1", (2, 3): "weibull(u)", (3, 4): "weibull(u)"}, {}, "only one"),
    "errors": (ILLNESS, {"misclassification": ["1->2"]}, "misclassification"),
    "phases": (ILLNESS, {"phases": {1: 2}}, "`phases` as well"),
    "random": (ILLNESS | {(1, 3): "random(centre)"}, {}, "random effects"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused_can_have_phases(name):
    formulas, options, cause = REFUSED[name]
    data = study(formulas, 40).assign(centre=lambda d: d["id"] % 5)
    with pytest.raises(DataError, match=f"(?s){cause}.*use `phases`"):
        model(formulas, data, **options)
    plain = {move: "1" if "u)" in text else text for move, text in formulas.items()}
    phased = model(plain, data, **options | {"stay": None, "phases": {2: 2}})
    assert np.isfinite(phased.loglike(np.zeros(len(phased.exog_names))))


def test_two_clocked_states_in_a_row_need_only_one_entry_dated():
    formulas = REFUSED["two in a row"][0]
    rows = [(0, 1, "panel"), (1, 1, "panel"), (2, 2, "panel"), (2.5, 3, "entry"), (4, 4, "entry")]
    data = pd.DataFrame(rows, columns=["t", "state", "how"]).assign(id=0)
    data = pd.concat([data, data.assign(id=1, t=data["t"] * 1.3)], ignore_index=True)
    found = model(formulas, data).loglikeobs(params(formulas))
    assert found == pytest.approx(oracle(formulas).loglike(data), abs=1e-4)


def test_a_dropped_interval_cannot_hide_the_entry():
    data = visits.study(LAWS, 40)
    ill = data["state"].eq(2) & data["id"].duplicated(keep="last")
    onset = data.index[ill & data["state"].shift().eq(1)][0]
    holed = data.assign(z=data["z"].mask(data.index == onset - 1))
    with pytest.raises(DataError, match="no interval may be dropped"):
        model(ILLNESS, holed, missing="drop")
    rest = data["id"].eq(data["id"][onset]) & (data.index >= onset)
    assert np.isfinite(model(ILLNESS, holed[~rest], missing="drop").loglike(params(ILLNESS)))


def test_a_death_on_the_day_of_a_visit():
    """The ill may have been so for a while, and the well have no stay to speak of."""
    formulas = {(1, 2): "1", (1, 3): "1", (2, 3): "weibull(u)"}
    ties = pd.DataFrame(
        {"id": [98] * 3 + [99] * 3, "t": [0, 1, 1] * 2, "state": [1, 2, 3, 1, 1, 3]}
    )
    data = pd.concat([visits.study(LAWS, 20), ties], ignore_index=True)
    found = model(formulas, data, observation="panel", death=3).loglikeobs(np.zeros(4))
    assert found[-2:] == pytest.approx([np.log(np.exp(-1) - np.exp(-2)), -2], abs=1e-5)


def test_a_vast_hazard_past_a_knot_does_not_outrun_the_nodes():
    formulas = {(1, 2): "1", (1, 3): "1", (2, 3): "piecewise(u, knots=[4.2])"}
    results = model(formulas, visits.study(LAWS, 150, hidden=0.15)).fit()
    assert results.converged
    assert results.params.iloc[-1] > 6


def test_a_likelihood_that_outruns_the_nodes_says_so():
    graph = {(1, 2): "1", (1, 3): "1", (2, 3): "weibull(u)"}
    with pytest.warns(ConvergenceWarning, match="may be wrong by"):
        model(graph, study(graph, 8)).loglike([-1, -3, -5, -0.995])


def test_decoding_is_refused():
    results = model(ILLNESS, visits.study(LAWS, 60, hidden=0.2)).fit()
    with pytest.raises(DataError, match=r"(?s)Decoding.*use `phases`"):
        results.decode()
