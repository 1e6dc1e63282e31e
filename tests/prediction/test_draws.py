"""Draws for decision analysis are joint, and each is the prediction at its own parameters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from statsmodels_msm import pool
from statsmodels_msm.exceptions import IdentificationWarning, PredictionWarning, SpecificationError
from tests.studies import MOVES, PROFILE, illness, model, short_lived, timed

pytestmark = pytest.mark.filterwarnings("error")


@cache
def constant(seed=1):
    return model(illness(seed=seed), transitions=MOVES).fit()


@cache
def varying():
    return model().fit()


@cache
def pooled(term="1"):
    moves = dict.fromkeys(MOVES, "1") | {"1->2": term}
    return pool([model(illness(150, seed), transitions=moves).fit() for seed in (1, 2, 3)])


def generator(row):
    rates = np.zeros((3, 3))
    for move in MOVES:
        rates[int(move[0]) - 1, int(move[-1]) - 1] = np.exp(row[f"{move}:Intercept"])
    return rates - np.diag(rates.sum(axis=1))


def years(drawn):
    """Return the expected time in each living state, from state 1, at each row."""
    return np.array([-linalg.inv(generator(row)[:2, :2])[0] for _, row in drawn.iterrows()])


@pytest.mark.parametrize("fit", [constant, pooled])
def test_each_draw_is_the_closed_form_at_its_parameters(fit):
    results = fit()
    drawn = results.draw_params(50, rng=4)
    assert list(drawn.columns) == list(results.params.index)
    true = [linalg.expm(3 * generator(row)).ravel() for _, row in drawn.iterrows()]
    for options in ({"draws": 50, "rng": 4}, {"draws": drawn[drawn.columns[::-1]]}):
        found = results.transition_probabilities(0, 3, **options)
        np.testing.assert_allclose(found.draws, true, atol=1e-9)
        assert found.draws.index.equals(drawn.index)
        assert found.draws.columns.equals(found.summary_frame().index)
        ill = results.life_expectancy(**options).select(from_=1, to=2)
        cost = 100 * ill - found.select(from_=1, to=3, time=3) * 0
        np.testing.assert_allclose(cost.draws[0], 100 * years(drawn)[:, 1])
    some = results.transition_probabilities(0, 3, draws=drawn.iloc[[7, 4, 1]]).draws
    np.testing.assert_allclose(some, np.take(true, [7, 4, 1], axis=0), atol=1e-9)
    assert list(some.index) == [7, 4, 1]
    for row in (drawn.iloc[[7]], drawn.iloc[7], drawn.iloc[7].to_dict()):
        np.testing.assert_allclose(results.predict(0, 3, draws=row).to_numpy().ravel(), true[7])


def test_the_draws_have_the_fits_mean_and_covariance():
    results = varying()
    drawn = results.draw_params(20_000)
    assert ((drawn.mean() - results.params).abs() < 0.03 * results.bse).all()
    scale = np.outer(results.bse, results.bse)
    np.testing.assert_allclose(drawn.cov() / scale, results.cov_params() / scale, atol=0.03)


ASKS = {
    "intensities": lambda fit, **o: fit.intensities(3, PROFILE, **o),
    "survival": lambda fit, **o: fit.survival(1, [3, 6], illness()[:20], average=True, **o),
    "survival_quantile": lambda fit, **o: fit.survival_quantile(1, 9, PROFILE, 0.2, **o),
    "first_passage": lambda fit, **o: fit.first_passage(1, 6, PROFILE, which="time", **o),
    "prevalence": lambda fit, **o: fit.prevalence(5, PROFILE, 1, initial=1, **o),
    "life_table": lambda fit, **o: fit.life_table([3, 5], 8, PROFILE, 1, since=1, **o),
    "chained": lambda fit, **o: fit.survival(
        5, 8, PROFILE, initial=fit.prevalence(5, PROFILE, 1, initial=1, **o), **o
    ),
    "derive": lambda fit, **o: fit.derive(lambda b: np.exp(b["1->2:x"]), **o),
}


@pytest.mark.parametrize("ask", ASKS.values(), ids=ASKS)
def test_a_row_a_table_and_a_count_agree(ask):
    results = varying()
    drawn = results.draw_params(12, rng=2)
    found = ask(results, draws=12, rng=2)
    given = ask(results, draws=drawn)
    pd.testing.assert_frame_equal(given.summary_frame(), found.summary_frame())
    assert not (given - found).draws.to_numpy().any()
    one = ask(results, draws=drawn.iloc[[5]])
    np.testing.assert_allclose(one.summary_frame()["estimate"], found.draws.loc[5], rtol=1e-3)
    np.testing.assert_array_equal(one.draws.loc[5], one.summary_frame()["estimate"])


def test_rows_far_from_the_estimates_get_a_mesh_that_suits_them():
    results = varying()
    drawn = results.draw_params(3)
    drawn[["1->2:gompertz(t)", "2->3:gompertz(t)"]] = [[0.5, 0.3], [1, 0.6], [-1, -1]]
    drawn["2->1:Intercept"] = [0, 2, 1]
    found = results.transition_probabilities(1, [3, 8], PROFILE, draws=drawn).draws
    for at, row in drawn.iterrows():
        one = results.transition_probabilities(1, [3, 8], PROFILE, draws=row)
        np.testing.assert_allclose(found.loc[at], one.draws.iloc[0], atol=1e-5)


def test_a_table_has_the_same_draws_of_observed_shares():
    results = varying()
    asked = (
        results.observed_prevalence(4, PROFILE, draws=own).draws
        for own in (30, results.draw_params(30))
    )
    np.testing.assert_allclose(*asked, rtol=1e-8)


def test_new_levels_have_the_drawn_standard_deviation():
    data = illness().assign(centre=lambda rows: rows["id"] % 10)
    moves = dict.fromkeys(MOVES, "1") | {"1->2": "random(centre)"}
    results = model(data, transitions=moves).fit(smoothing=4)
    name = "sd(1->2:random(centre))"
    drawn = results.draw_params(6)
    options = {"exog": {"centre": None}, "average": True}
    same = (results.stay_survival(0, 2, draws=own, **options).draws for own in (6, drawn))
    np.testing.assert_allclose(*same)
    drawn[name] = np.linspace(0, 0.8, 6)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    onset = np.exp(drawn[["1->2:Intercept"]].to_numpy() + drawn[[name]].to_numpy() * nodes)
    true = np.exp(-2 * (onset + np.exp(drawn[["1->3:Intercept"]].to_numpy()))) @ weights
    true /= weights.sum()
    found = results.stay_survival(0, 2, draws=drawn, **options).draws[0]
    np.testing.assert_allclose(found, true, atol=2e-4)
    for at in (0, 5):
        one = results.stay_survival(0, 2, draws=drawn.iloc[[at]], **options)
        assert one.draws.loc[at, 0] == pytest.approx(true[at], abs=1e-4)
    assert "as known" in str(results.stay_survival(0, 2, draws=drawn.drop(columns=name), **options))


def test_pooled_splines_keep_each_row_with_its_own_fit():
    results = pooled("bs(x, df=3)")
    drawn = results.draw_params(10)
    found = results.survival(0, 3, {"x": 0.5}, draws=10).draws
    for at, row in drawn.iterrows():
        own = results.fits[int(row["imputation"])]
        true = own.survival(0, 3, {"x": 0.5}, draws=row.drop("imputation")).draws
        np.testing.assert_allclose(found.loc[at], true.iloc[0])
    rows = [9, 2, 5, 8]
    some = results.survival(0, 3, {"x": 0.5}, draws=drawn.loc[rows]).draws
    np.testing.assert_allclose(some, found.loc[rows])
    with pytest.raises(SpecificationError, match="Use draw_params"):
        results.survival(0, 3, {"x": 0.5}, draws=drawn.drop(columns="imputation"))


def test_a_bootstraps_table_gives_the_bootstraps_draws():
    refits = constant().bootstrap(5)
    for own in (refits, refits.params.assign(chain=1)):
        found = constant().life_expectancy(draws=own).select(from_=1, to=[1, 2])
        np.testing.assert_allclose(found.draws, years(refits.params))
        assert found.draws.index.equals(refits.params.index)
    assert "not used: 'chain'" in str(found)


@pytest.mark.parametrize("fit", [constant, pooled])
def test_utilities_for_each_draw(fit):
    results = fit()
    ill = pd.Series(np.random.default_rng(1).beta(6, 4, 200))
    true = years(results.draw_params(200)) * np.column_stack([np.full(200, 0.9), ill])
    true = np.column_stack([true, true.sum(axis=1)])
    fixed = results.life_expectancy(utilities={1: 0.9, 2: ill.mean()}, draws=200)
    for given in ({2: ill.to_numpy(), 1: 0.9}, pd.DataFrame({1: 0.9, 2: ill, 3: 0})[::-1]):
        found = results.life_expectancy(utilities=given, draws=200)
        np.testing.assert_allclose(found.select(from_=1).draws, true)
        np.testing.assert_allclose(found.matrix(), fixed.matrix())
        assert (found.matrix("se")[2] > fixed.matrix("se")[2]).all()
    table = results.life_table([0], initial=1, utilities=given, draws=200)
    np.testing.assert_allclose(table.draws, true)
    one = results.life_expectancy(utilities=given, draws=results.draw_params(200).iloc[[3]])
    np.testing.assert_allclose(one.select(from_=1).draws, true[[3]])
    same = results.life_expectancy(utilities={1: 0.9, 2: [ill.mean()] * 200}, draws=200)
    pd.testing.assert_frame_equal(same.summary_frame(), fixed.summary_frame())


@pytest.mark.filterwarnings("ignore:The data show few")
def test_wild_draws_stay_joint_and_are_pointed_out():
    results = timed(short_lived(400), "pspline(t)").fit()
    found = results.life_expectancy(0, 5, draws=100)
    with pytest.warns(PredictionWarning, match="Pass a bootstrap"):
        drawn = found.draws
    given = results.life_expectancy(0, 5, draws=results.draw_params(100))
    np.testing.assert_allclose(drawn, given.draws)
    assert "taken as they are" in str(given)
    assert results.life_expectancy(0, 5, draws=results.bootstrap(3)).draws.shape == (3, 6)
    same = results.life_expectancy(0, 5, draws=100, utilities={1: np.ones(100), 2: 1})
    np.testing.assert_allclose(same.matrix("upper"), found.matrix("upper"), atol=1e-6)


def test_draws_at_a_boundary_are_pointed_out():
    data = illness().assign(never=lambda rows: rows.groupby("id")["state"].transform("max") < 3)
    data["never"] = (data["never"] & (data["id"] < 40)).astype(int)
    moves = dict.fromkeys(MOVES, "1") | {"1->3": "never", "2->3": "never"}
    with pytest.warns(IdentificationWarning):
        results = model(data, transitions=moves).fit()
    with pytest.warns(PredictionWarning, match="unidentified"):
        results.draw_params()
    with pytest.warns(PredictionWarning, match="no interval|vary too little"):
        _ = results.survival(0, 5, {"never": 1}).draws
    assert len(results.survival(0, 5, {"never": 0}).draws) == 1000
    held = model(data, transitions=moves).fit(prior={"1->3:never": (0, 1), "2->3:never": (0, 1)})
    assert held.survival(0, 5, {"never": 1}).draws[0].std() > 0.01


SLIPS = {
    "no draws. Leave": lambda fit, _: fit.survival(0, 1, method="delta").draws,
    "there are no draws": lambda fit, _: fit.survival(0, 1, draws=0).draws,
    "goes with method": lambda fit, rows: fit.survival(0, 1, draws=rows, method="delta"),
    "lacks '1->2:Intercept'": lambda fit, rows: fit.survival(0, 1, draws=rows.iloc[:, 1:]),
    "this model has not": lambda fit, rows: fit.survival(0, 1, draws=rows.assign(**{"1->2:x": 1})),
    "has no names": lambda fit, rows: fit.survival(0, 1, draws=rows.to_numpy()),
    "no rows": lambda fit, rows: fit.survival(0, 1, draws=rows[:0]),
    "finite numbers": lambda fit, rows: fit.survival(0, 1, draws=rows.shift()),
    "each of the 1,000 draws": lambda fit, _: fit.life_expectancy(utilities={1: 1, 2: [0.5, 1]}),
    "each state one number": lambda fit, _: fit.life_expectancy(utilities={1: 1, 2: [1]}, draws=0),
    "each living state": lambda fit, rows: fit.life_expectancy(utilities={2: [1] * 3}, draws=rows),
    "do not correspond": lambda fit, rows: fit.survival(0, 1, draws=rows) - fit.survival(0, 1),
    "draws of `initial`": lambda fit, rows: fit.survival(
        0, 1, draws=rows[:1], initial=fit.prevalence(draws=rows)
    ),
}


@pytest.mark.parametrize("words", SLIPS)
def test_slips(words):
    with pytest.raises(SpecificationError, match=words):
        SLIPS[words](constant(), constant().draw_params(3))
