"""A coarse mesh with its defect, as large studies have it, on studies small enough to solve."""

import numpy as np
import pytest

from statsmodels_msm import MultiStateMarkov, simulate
from statsmodels_msm.likelihood import meshing
from statsmodels_msm.likelihood.extrapolation import ExtrapolatedLikelihood
from tests import oracle, studies


def as_if_large(monkeypatch):
    monkeypatch.setattr(meshing, "_MANY_STEPS", 0)


SHAPES = {
    "steep": lambda t: t / 4,
    "bump": lambda t: np.exp(-((t - 4) ** 2) * 8),
    "jump": lambda t: 1.0 * (t > 3.3),
    "kink": lambda t: np.abs(t - 3.3) / 4,
    "cusp": lambda t: np.sqrt(np.abs(t - 3.3)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_likelihood_is_that_of_the_forward_equations(monkeypatch, name):
    as_if_large(monkeypatch)
    shape = SHAPES[name]
    formulas = {**dict.fromkeys(studies.MOVES, "1"), "1->2": "shape(t)"}
    data = studies.hidden(studies.illness(25))
    model = MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions=formulas,
        death=3,
        censored=99,
        grid="continuous",
    )
    params = [-1.5, 2, 0.5, -3, -2]

    def q(t, _):
        logs = [-1.5 + 2 * shape(t), *params[2:]]
        return oracle.generator(dict(zip(studies.MOVES, np.exp(logs), strict=True)), 3)

    wanted = oracle.loglikeobs(data, q, [3], {99: [1, 2]}, oracle.continuous)
    likelihood = model._problem.likelihood_at(np.array(params))[0]
    assert isinstance(likelihood, ExtrapolatedLikelihood)
    assert model.loglike(params) == pytest.approx(wanted.sum(), abs=0.005)
    assert model.loglikeobs(params) == pytest.approx(wanted, abs=0.003)
    assert model.score(params) == pytest.approx(oracle.differences(model.loglike, params), rel=1e-4)
    assert model.score_obs(params).sum(axis=0) == pytest.approx(model.score(params))


CASES = {
    "plain": ({}, {}),
    "fast moves": ({"transitions": dict.fromkeys(studies.MOVES, "t")}, {"cov_type": "robust"}),
    "information": ({}, {"cov_type": "oim"}),
    "sandwich": ({"weights": "w"}, {"cov_type": "robust"}),
    "spline": (
        {"transitions": studies.FORMULAS | {"1->2": "pspline(t, k=6) + x"}},
        {"smoothing": 3.0},
    ),
    "random": ({"covariates": "random(site)"}, {"smoothing": 4.0}),
    "hidden": ({"misclassification": ["2->1"], "true_state": "first"}, {"starts": 1}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_at_the_maximum_of_a_very_fine_mesh(monkeypatch, name):
    arguments, options = CASES[name]
    data = studies.illness(600).assign(w=lambda d: 1 + d["id"] % 3)
    data = data[data.groupby("id").cumcount().isin([0, 2, 5]) | (data["state"] == 3)]
    if name == "fast moves":  # the information is then weak just where the mesh errs
        truth = [-0.3, 0.1, 0.2, -0.08, -4, 0.1, -3, 0.1]
        visits = np.random.default_rng(0).uniform(2, 4, (1500, 4)).cumsum(axis=1)
        data = simulate(params=truth, visits=visits, death=3, time="t", rng=0, **arguments)

    def fit():
        return studies.model(data, grid="continuous", **arguments).fit(**options)

    with monkeypatch.context() as fine:
        cut = meshing.MeshedLikelihood.refined
        fine.setattr(meshing.MeshedLikelihood, "refined", lambda self, at, *_: cut(self, at, 1e-5))
        wanted = fit()
    as_if_large(monkeypatch)
    found = fit()
    assert found.converged
    assert found.llf == pytest.approx(wanted.llf, abs=0.005)
    assert np.nanmax(np.abs(found.params - wanted.params) / wanted.bse) < 0.01
    assert list(found.bse) == pytest.approx(list(wanted.bse), rel=0.005)


def test_the_defect_is_measured_again_only_far_from_its_anchor(monkeypatch):
    as_if_large(monkeypatch)
    model = studies.model(grid="continuous")
    likelihood, at = model._problem.likelihood_at(model._read(studies.TRUTH))
    assert likelihood.refined(at + 1e-5, 0.003)[0] is likelihood
    assert likelihood.refined(at + 0.01, 0.02)[0] is likelihood
    assert np.array_equal(likelihood.refined(at + 0.01, 0.003)[0].anchor, at + 0.01)


def test_an_impossible_history_has_no_likelihood(monkeypatch):
    as_if_large(monkeypatch)
    model = studies.model(studies.illness(40), grid="continuous")
    assert model.loglike(studies.TRUTH | {"1->2:Intercept": -800}) == -np.inf
