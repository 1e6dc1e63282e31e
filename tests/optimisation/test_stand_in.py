"""Lambdas that are chosen on a corrected sample."""

import numpy as np
import pytest

from statsmodels_msm import simulate
from statsmodels_msm.fitting import sample_search, solving
from statsmodels_msm.likelihood import samples
from statsmodels_msm.optimisation import stand_in
from tests import studies

FORMULAS = {"1->2": "pspline(t, k=7) + x", "2->1": "1", "1->3": "1", "2->3": "pspline(t, k=5)"}


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    shapes = dict.fromkeys(studies.MOVES, "1") | {"1->2": "np.sin(t) + x", "2->3": "I(t ** 2)"}
    truth = [-1.5, 0.6, 0.3, -1, -3, -2.5, 0.03]
    visits = rng.uniform(0.5, 1.5, (2500, 6)).cumsum(axis=1)
    exog = {"x": rng.normal(size=2500)}
    data = simulate(shapes, truth, visits=visits, exog=exog, death=3, time="t", rng=rng)
    return studies.model(data, transitions=FORMULAS, grid="continuous")


@pytest.fixture
def levelled(monkeypatch):
    """Let a small study have a stand-in, and list the paths that came from one."""
    paths, level = [], solving.levelled
    monkeypatch.setattr(solving, "levelled", lambda *given: paths.append(0) or level(*given))
    monkeypatch.setattr(samples, "_FIRST_SAMPLE", 600)
    monkeypatch.setattr(sample_search, "_SAMPLE", 600)
    return paths


@pytest.mark.parametrize("criterion", ["reml", "aic"])
def test_they_are_as_good_as_those_of_the_whole(model, criterion, request):
    wanted = model.fit(smoothing=criterion)
    paths = request.getfixturevalue("levelled")
    found = model.fit(smoothing=criterion)
    assert paths
    grid = {name: [found.smoothing[name], value] for name, value in wanted.smoothing.items()}
    on_the_whole = model.fit(smoothing=criterion, smoothing_grid=grid).smoothing_path[criterion]
    assert on_the_whole.iloc[0] < on_the_whole.iloc[-1] + 0.03
    assert found.smoothing_path["aic"].sub(found.aic).abs().min() < 1e-9
    studies.same_fit(found, model.fit(smoothing=found.smoothing), 0.003)


@pytest.mark.parametrize("limit", [(sample_search, "_AGREED"), (stand_in, "_MOST_GAIN")])
def test_a_stand_in_that_never_agrees_or_runs_away_gives_way(model, limit, request, monkeypatch):
    wanted = model.fit(smoothing="reml")
    paths = request.getfixturevalue("levelled")
    monkeypatch.setattr(*limit, 0)
    found = model.fit(smoothing="reml")
    assert not paths
    assert found.converged
    best = wanted.smoothing_path["reml"].min()
    assert found.smoothing_path["reml"].min() == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("smoothing", ["reml", "aic", 1.0])
def test_the_summary_compares_with_errors_near_those_of_the_information(model, levelled, smoothing):
    results = model.fit(smoothing=smoothing)
    wanted = model.fit(results.params, smoothing=results.smoothing, cov_type="oim").bse
    assert results._other_errors() == pytest.approx(wanted.to_numpy(), rel=0.1)


def test_the_sample_holds_all_of_a_rare_group(levelled):
    data = studies.illness(1500).assign(rare=lambda d: 1.0 * (d["id"] < 4))
    formulas = FORMULAS | {"1->2": "pspline(t, k=7) + pspline(t, k=7, by=rare)"}
    problem = studies.model(data, transitions=formulas)._problem
    chains, panel = problem.partition.chains, problem.panel
    rare = np.flatnonzero(panel.columns["rare"][chains.starts[chains.firsts]])
    (sample,) = next(samples.growing_samples(problem.partitions, len(chains.length), True)).held
    assert len(sample.chains) < len(chains.length) / 5
    assert np.isin(rare, sample.chains).all()
