"""What holds for any parameters holds in the intervals, also where events are few or none."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact

from statsmodels_msm import IdentificationWarning, MultiStateMarkov
from tests.truth import individuals, predictions
from tests.truth.options import Case, label
from tests.truth.predictions import is_certain, total
from tests.truth.process import Process
from tests.truth.quantities import Request
from tests.truth.studies import Study

each_method = pytest.mark.parametrize("method", ["simulation", "delta"])
# It is true that such data say little, and tests/prediction holds the package to saying so.
sparse = pytest.mark.filterwarnings("ignore::statsmodels_msm.PredictionWarning")


def fit_without_priors(table, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)
        return MultiStateMarkov.from_formula("state ~ t", table, **arguments).fit()


@cache
def sparse_fit(effect, seed):
    """Where z is 1, few subjects fall ill, or none."""
    study = Study(Case(seed=seed), {"well->ill:z": effect})
    return study.process, fit_without_priors(study.table, **study.arguments)


@sparse
@each_method
@pytest.mark.parametrize(("effect", "seed"), [(-4.5, 0), (-4.5, 1), (-30, 2), (-30, 3)])
def test_sums_are_certain(effect, seed, method):
    process, results = sparse_fit(effect, seed)
    given = {"exog": {"x": 0, "z": [0, 1]}, "method": method, "draws": 100}
    p = results.transition_probabilities(1, 5, **given)
    is_certain(total(p, process.states), 1)
    dead = total(p.select(from_="well"), process.absorbing)
    is_certain(dead + results.survival(1, 5, **given).select(from_="well"), 1)
    years = results.life_expectancy(1, 5, **given)
    is_certain(total(years, process.living) - years.select(to="total"), 0)
    is_certain(total(results.prevalence(3, since=0, **given), process.living), 1)


@cache
def trial(treated, seed):
    """Both arms have one hazard. Draw again until none of the treated dies, as by chance."""
    rng = np.random.default_rng(seed)
    process = Process(["alive"], ["dead"], {("alive", "dead"): {}})
    params = {"alive->dead:Intercept": np.log(0.2 / treated)}
    people = pd.DataFrame({"id": range(150 + treated), "z": [0] * 150 + [1] * treated})
    while True:
        times, phases = individuals.simulate(
            lambda t: process.generator(params, t, {}), np.zeros(len(people), int), 0.0, 5.0, rng
        )
        died = phases[-1] == 1
        if not died[150:].any():
            break
    assert fisher_exact(pd.crosstab(people["z"], died))[1] > 0.2
    last = people.assign(t=np.where(phases == 1, times, 5).min(axis=0), state=1 + died)
    table = pd.concat([people.assign(t=0.0, state=1), last]).sort_values(["id", "t"])
    return fit_without_priors(table, subject="id", transitions={"1->2": "z"}, death=2)


@sparse
@each_method
@pytest.mark.parametrize("quantity", ["survival", "life_expectancy", "transition_probabilities"])
@pytest.mark.parametrize(("treated", "seed"), [(5, 0), (12, 1)])
def test_no_events_by_chance_are_no_evidence_of_an_effect(treated, seed, quantity, method):
    predict = getattr(trial(treated, seed), quantity)
    arms = [predict(0, 5, {"z": z}, method=method).select(from_=1) for z in (1, 0)]
    for contrast, null in [(arms[0] - arms[1], 0), (arms[0] / arms[1], 1)]:
        frame = contrast.summary_frame()
        assert not ((frame["lower"] > null) | (frame["upper"] < null)).any(), frame


@pytest.mark.parametrize(
    "case",
    [Case(), Case(recovery="none", phases=True, origin=60, average="weights", initial="frame")],
    ids=label,
)
def test_a_huge_end_is_for_ever(case):
    study = Study(case)
    long, huge, endless = Request(study), Request(study), Request(study)
    long.end = case.origin + 400  # when all have died
    huge.end = 1e9
    endless.end = np.inf
    asks = [predictions.life_expectancy, predictions.passage_time]
    asks += map(predictions.between, ["expected_visits", "sojourn_time"])
    for ask in asks:
        found, wanted = ask(huge, long.truth, {"draws": 4})
        predictions.agree(huge, found, "estimate", wanted.values[0], wanted, atol=1e-5, rtol=1e-5)
        for_ever, _ = ask(endless, long.truth, {"draws": 4})
        limits = [one.summary_frame()[["lower", "upper"]] for one in (found, for_ever)]
        np.testing.assert_allclose(*limits, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("wait", [4, 4.95, 4.99])
def test_the_error_of_a_quantile_just_before_a_step(wait):
    """Before the step it is a constant over the first rate, whatever comes after."""
    life = np.interp(np.random.default_rng(0).exponential(size=300), [0, 0.5, 12.5], [0, 5, 35])
    people = pd.DataFrame({"id": range(300)})
    table = pd.concat([people.assign(t=0.0, state=1), people.assign(t=life, state=2)])
    moves = {"1->2": "piecewise(t, [5])"}
    results = fit_without_priors(table, subject="id", transitions=moves, death=2)
    share = 1 - np.exp(-wait * np.exp(results.params["1->2:Intercept"]))
    found = results.survival_quantile(0, 30, q=share, method="delta").summary_frame()
    assert found["se"][0] == pytest.approx(wait * results.bse["1->2:Intercept"], rel=5e-3)
