"""Each special case of the optimiser, on a seeded fit that is worse or dearer without it.

A limit on passes lies about halfway, in ratio, between the counts with and without.
"""

import numpy as np
import pytest

from statsmodels_msm import MultiStateMarkov, simulate
from statsmodels_msm.optimisation.objective import Objective
from tests.validation import effects, sweep

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_msm.IdentificationWarning")


@pytest.fixture
def passes(monkeypatch):
    """List the points at which the likelihood is evaluated."""
    positions = []
    evaluate = Objective.at

    def counted(self, position, *args, **kwargs):
        positions.append(position)
        return evaluate(self, position, *args, **kwargs)

    monkeypatch.setattr(Objective, "at", counted)
    return positions


def model_of(data, **arguments):
    return MultiStateMarkov.from_formula("state ~ t", data, subject="id", **arguments)


def random_model(seed, feature=None):
    data, arguments = sweep.random_study(seed, feature)
    return model_of(data, **arguments)


def wavy_model(seed):
    """Return three splines of time, for a small study whose hazards may rise and fall."""
    rng = np.random.default_rng(seed)
    waves = {move: f"np.sin({rng.uniform(0.2, 1.5):.2f} * t)" for move in ["1->2", "1->3", "2->3"]}
    params = {f"{move}:Intercept": -2 for move in waves}
    params |= {f"{move}:{wave}": rng.choice([0, 0.4, 1]) for move, wave in waves.items()}
    visits = rng.uniform(0.5, 2, (80, 6)).cumsum(axis=1)
    data = simulate(waves, params, visits=visits, death=3, time="t", rng=rng)
    return model_of(data, transitions=list(waves), covariates="pspline(t, k=8)", death=3)


def test_a_rare_move_is_not_lost_in_the_subsample_that_starts_a_large_fit():
    """The subsample's fit is tethered to the crude rates."""
    rng = np.random.default_rng(5)
    rates = {"1->2": -1.5, "2->1": -7, "1->3": -8, "2->3": -3}
    formulas = {"1->2": "x", "2->1": "1", "1->3": "x", "2->3": "z"}
    params = {f"{move}:Intercept": rate for move, rate in rates.items()}
    params |= {"1->2:x": 0.3, "1->3:x": 0.3, "2->3:z": 0.5}
    visits = rng.uniform(0.5, 1.5, (5000, 5)).cumsum(axis=1)
    exog = {"x": rng.normal(size=5000), "z": rng.binomial(1, 0.01, 5000)}
    data = simulate(formulas, params, visits=visits, exog=exog, death=3, time="t", rng=rng)
    model = model_of(data, transitions=formulas, death=3)
    assert model.fit().llf == pytest.approx(model.fit(params).llf, abs=1e-3)


def test_a_boundary_reached_from_the_users_start_is_checked_from_our_own():
    model = random_model(51)
    best = model.fit()
    for name in best.params.filter(like="Intercept").index:
        sunk = best.params.copy()
        sunk[name] -= 20
        assert model.fit(sunk).llf == pytest.approx(best.llf, abs=1e-3), name


def test_a_rate_that_has_sunk_too_far_returns():
    """Only the observed information shows that its flat direction curves upwards."""
    model = random_model(298)
    results = model.fit()
    assert not results.unidentified
    assert results.aic < 254.8  # it is 256.4 if three parameters are left at the boundary


@pytest.mark.many_fits
def test_more_starts_are_tried_while_the_best_is_in_doubt():
    model = random_model(144, "misrecorded")
    assert model.fit().llf > model.fit(starts=1).llf + 0.4


def test_the_roughest_curve_is_tried_though_it_is_forecast_to_be_worse():
    model = random_model(50)
    assert model.fit().aic < model.fit(smoothing=0.001).aic + 0.01


def test_the_search_goes_on_along_a_move_that_gained_more_than_forecast():
    model = wavy_model(23)
    grid = {"1->2": [1, 5], "1->3": [1e7], "2->3": [0.15, 1.5]}
    on_grid = model.fit(smoothing="reml", smoothing_grid=grid).smoothing_path["reml"].min()
    assert model.fit(smoothing="reml").smoothing_path["reml"].min() < on_grid + 0.1


def test_a_curve_is_made_rough_by_stages(passes):
    wavy_model(16).fit()
    assert len(passes) < 97


def test_a_surface_that_is_as_good_as_flat_has_the_largest_lambdas():
    assert list(random_model(42, "tensor").fit().smoothing) == pytest.approx([1e7, 1e7])


def test_many_random_effects_take_few_passes(passes):
    """Sparse curvature is soon replaced by the information, and a failed move is shortened."""
    effects.centres(effects.DESIGNS[5], 5)
    assert len(passes) < 73


@pytest.mark.parametrize(
    ("seed", "feature", "limit"),
    [
        pytest.param(144, None, 63, id="steps lengthen on the way to infinity"),
        pytest.param(100, None, 26, id="the information replaces M as a rate fades"),
        pytest.param(291, "misrecorded", 390, id="steps along a fading rate are stretched"),
        pytest.param(48, "phases", 280, id="a saddle is pushed off"),
        pytest.param(97, "phases", 290, id="starts stop short of a boundary"),
    ],
)
def test_flat_directions_take_few_passes(passes, seed, feature, limit):
    assert random_model(seed, feature).fit().converged
    assert len(passes) < limit
