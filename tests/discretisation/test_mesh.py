"""The local mesh, and stretches as Poisson regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate

from statsmodels_msm import MultiStateMarkov, simulate
from statsmodels_msm.fitting.options import Plan, SmoothingPlan
from statsmodels_msm.fitting.solving import solve
from statsmodels_msm.likelihood import meshing
from statsmodels_msm.likelihood.meshing import step_errors
from statsmodels_msm.numerics.likelihood import BlockLikelihood
from statsmodels_msm.numerics.poisson import StretchBlock
from statsmodels_msm.starting.hidden import starting_values
from tests import oracle, studies

STEEP = {**studies.TRUTH, "1->2:gompertz(t)": 0.9, "2->1:Intercept": 1.5, "1->2:Intercept": -3}


def likelihood_of(model, params):
    return model._problem.likelihood_at(model._read(params))


def test_each_steps_error_adds_up_to_its_chains(each_kernel):
    model = studies.model(studies.hidden(studies.illness(40)), censored=99, grid="continuous")
    coarsest, at = (
        model._problem.coarsest,
        model._problem.parametrisation.to_cells @ model._read(STEEP),
    )
    (part,) = coarsest.parts
    fine = coarsest.pack(part.group, part.mesh.split(2))
    errors = step_errors(part.block, fine, at, coarsest.weights[part.block.chains])
    halved = BlockLikelihood([fine], coarsest.weights).by_chain(at)
    wanted = (halved - coarsest.by_chain(at))[part.block.chains]
    assert np.abs(wanted).max() > 1e-3
    assert np.bincount(part.block.place, errors.change) == pytest.approx(wanted, abs=1e-10)


def test_the_mesh_is_cut_only_where_the_hazard_needs_it():
    def bump(t):
        return np.exp(-((t - 4) ** 2) * 8)

    formulas = {**dict.fromkeys(studies.MOVES, "1"), "1->2": "bump(t)"}
    data = studies.illness(60)
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=formulas, death=3, grid="continuous"
    )
    params = [-1.5, 3, -1, -3, -2]

    def q(t, _):
        logs = [-1.5 + 3 * bump(t), *params[2:]]
        return oracle.generator(dict(zip(studies.MOVES, np.exp(logs), strict=True)), 3)

    wanted = oracle.loglikeobs(data, q, [3], rule=oracle.continuous).sum()
    assert model.loglike(params) == pytest.approx(wanted, abs=0.005)
    (fine,), (coarse,) = likelihood_of(model, params)[0].parts, model._problem.coarsest.parts

    def steps(part, low, high):
        return np.count_nonzero((part.mesh.low >= low) & (part.mesh.low < high))

    assert steps(fine, 3, 5) > steps(coarse, 3, 5)
    assert steps(fine, 3, 5) > 2 * steps(fine, 7, 9)
    assert steps(fine, 6, 20) == steps(coarse, 6, 20) > 0


def test_a_fit_reports_the_error_that_its_last_mesh_has():
    truth = {f"{move}:Intercept": -1.5 for move in studies.MOVES}
    formulas = {**dict.fromkeys(studies.MOVES, "1"), "1->2": "np.sin(2 * t)"}
    data = simulate(
        formulas, {**truth, "1->2:np.sin(2 * t)": 1.5}, visits=range(6), n=400, time="t", rng=0
    )
    problem = studies.model(data, transitions=formulas, death=None, grid="continuous")._problem
    found = solve(problem, starting_values(problem), Plan(SmoothingPlan.fixed([])))
    likelihood, at = (
        found.trial.objective.likelihood,
        problem.parametrisation.to_cells @ found.params,
    )
    assert likelihood.k_nodes > problem.coarsest.k_nodes
    halved = [likelihood.pack(part.group, part.mesh.split(2)) for part in likelihood.parts]
    moved = BlockLikelihood(halved, likelihood.weights).by_chain(at) - likelihood.by_chain(at)
    assert abs(moved @ likelihood.weights) <= found.trial.optimum.mesh_error + 1e-9 < 0.003
    assert found.trial.optimum.mesh_error == pytest.approx(likelihood.refined(at, np.inf)[1])


@pytest.mark.parametrize(("level", "limited"), [(-3, False), (9, True)])
def test_only_a_runaway_with_vast_rates_is_denied_a_fine_mesh(monkeypatch, level, limited):
    monkeypatch.setattr(meshing, "_DIVERGING_COST", 0)  # as for a large study
    model = studies.model(studies.illness(10), grid="continuous")
    params = {**STEEP, "1->2:Intercept": level - 3, "2->1:Intercept": level}
    coarsest, at = (
        model._problem.coarsest,
        model._problem.parametrisation.to_cells @ model._read(params),
    )
    full, error = coarsest.refined(at, 1e-6)
    held, left = coarsest.refined(at, 1e-6, diverging=True)
    assert full.k_nodes > 3 * coarsest.k_nodes
    assert (held.k_nodes < full.k_nodes, left > max(error, 1e-6)) == (limited, limited)
    assert left == held.refined(at, np.inf)[1]


def test_the_likelihood_can_be_differenced_and_remembers_nothing():
    model = studies.model(grid="continuous")
    params = model._read(STEEP)
    first = model.loglike(params)
    assert model.score(params) == pytest.approx(oracle.differences(model.loglike, params), rel=1e-5)
    model.loglike(params * 1.5)
    model.fit()
    assert model.loglike(params) == first


@pytest.fixture(scope="module")
def exact():
    exog = studies.illness(300).drop_duplicates("id")[["x", "sex"]]
    visits = np.column_stack([np.zeros(300), 6.0 + np.arange(300) % 3])
    return simulate(
        studies.FORMULAS, studies.TRUTH, visits=visits, exog=exog, observation="exact", time="t"
    )


def test_exact_times_are_a_poisson_regression(exact):
    formulas = {**dict.fromkeys(studies.MOVES, "1"), "1->2": "x + sex"}
    results = studies.model(exact, observation="exact", transitions=formulas).fit(cov_type="oim")
    assert all(isinstance(block, StretchBlock) for block in results.model._problem.coarsest.blocks)
    after = exact.groupby("id").shift(-1)
    rows = (exact["state"] == 1) & after["t"].notna()
    wanted = sm.GLM(
        after["state"][rows] == 2,
        sm.add_constant(exact.loc[rows, ["x", "sex"]]),
        sm.families.Poisson(),
        exposure=(after["t"] - exact["t"])[rows].to_numpy(),
    ).fit()
    assert list(results.params[:3]) == pytest.approx(list(wanted.params), abs=1e-6)
    assert list(results.bse[:3]) == pytest.approx(list(wanted.bse), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "log_hazard"),
    [
        ("weibull(t) + x", lambda t, x: -0.6 * np.log(t) + 0.8 * x),
        ("np.sin(t) + x", lambda t, x: -0.6 * np.sin(t) + 0.8 * x),
        ("np.sin(t + x) + x:t", lambda t, x: -0.6 * np.sin(t + x) + 0.8 * x * t),
    ],
)
def test_stretches_against_quadrature(exact, formula, log_hazard):
    data = exact[exact["id"] <= 40].groupby("id").head(2).assign(x=lambda d: d["x"] / 4)
    data = data.assign(state=np.minimum(data["state"], 2))
    model = studies.model(
        data, transitions={"1->2": formula}, death=None, observation="exact", grid="continuous"
    )
    wanted = [
        (row.state == 2) * (log_hazard(row.t, row.x) - 1)
        - integrate.quad(lambda t, x=row.x: np.exp(log_hazard(t, x) - 1), 0, row.t)[0]
        for row in data[data["t"] > 0].itertuples()
    ]
    assert model.loglike([-1, -0.6, 0.8]) == pytest.approx(sum(wanted), abs=0.005)
    assert model.loglikeobs([-1, -0.6, 0.8]) == pytest.approx(wanted, abs=0.003)


def test_subjects_share_their_steps(exact):
    def steps(term):
        formulas = {**studies.FORMULAS, "1->2": term}
        model = studies.model(exact, observation="exact", transitions=formulas, grid="continuous")
        return model._problem.coarsest.k_nodes

    assert steps("pspline(t) + x") < 0.6 * steps("pspline(t + x)")


def test_a_weibull_power_below_minus_one_converges():
    formulas = {"1->2": "1", "2->1": "weibull(t)"}
    truth = {"1->2:Intercept": -1.5, "2->1:Intercept": 0, "2->1:weibull(t)": -1.3}
    data = simulate(formulas, truth, visits=[0.01, 1, 2, 4, 8], n=600, time="t")
    data = data.assign(t=data["t"].mask(data["t"] < 0.1, 0.0))
    results = studies.model(data, transitions=formulas, death=None, grid="continuous").fit()
    assert results.converged
    assert abs(results.params["2->1:weibull(t)"] + 1.3) < 3 * results.bse["2->1:weibull(t)"]


@pytest.mark.parametrize("observation", ["panel", "exact"])
@pytest.mark.parametrize("zero", [50, 2000])
def test_a_steep_weibull_hazard_is_followed_to_a_zero_far_from_time_zero(zero, observation):
    data = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 2.5, 0, 1], "state": [1, 1, 1, 2]})
    model = MultiStateMarkov.from_formula(
        "state ~ t",
        data.assign(t=data["t"] + zero),
        subject="id",
        transitions={"1->2": f"weibull(t - {zero})"},
        observation=observation,
        grid="continuous",
    )
    shape = 0.15
    params = [np.log(0.5 * shape), shape - 1]
    wanted = -0.5 * 2.5**shape
    assert model.loglikeobs(params)[0] == pytest.approx(wanted, abs=1e-6)
    assert model.predict(params, zero, zero + 2.5).loc[1, 1] == pytest.approx(np.exp(wanted))
