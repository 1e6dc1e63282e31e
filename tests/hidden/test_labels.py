"""Which hidden state has which label, in one fit and across pooled ones."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import (
    IdentificationWarning,
    MultiStateMarkov,
    SpecificationError,
    pool,
    simulate,
)

BOTH = ["a<->b"]
ONE_SIDED = {"a->b": "x", "b->a": "1"}
RATES = {"a->b:Intercept": -2, "b->a:Intercept": -1.2, "b->a:x": 1}
MEANS = {"y|a:Intercept": 0, "y|b:Intercept": 3}
MIRRORED = {"y|a:Intercept": 3, "y|b:Intercept": 0}


@cache
def study(seed=0):
    rng = np.random.default_rng(0)
    data = simulate(
        {"a->b": "1", "b->a": "x"},
        RATES,
        visits=range(8),
        exog={"x": rng.normal(size=120), "g": rng.choice(list("pqr"), 120)},
        initial={"a": 0.7, "b": 0.3},
    )
    rng = np.random.default_rng(seed)
    high = data["state"] == "b"
    return data.assign(
        y=rng.normal(3.0 * high),
        wide=rng.normal(0, np.where(high, 4, 1)),
        n=rng.poisson(1 + 3 * high),
    )


def model(data, transitions=BOTH, outcome="y", **arguments):
    arguments = {"outcomes": {outcome: "gaussian"}, "initial": "estimate", **arguments}
    return MultiStateMarkov.from_formula(
        "~ time", data, subject="id", transitions=transitions, **arguments
    )


def test_a_term_that_draws_the_labels_the_wrong_way_warns():
    with pytest.warns(IdentificationWarning, match="a, b may have swapped labels"):
        results = model(study(), ONE_SIDED).fit()
    assert "may have swapped" in str(results.summary())
    chosen = model(study(), ONE_SIDED).fit(MEANS)
    assert chosen.params["y|b:Intercept"] == pytest.approx(3, abs=0.2)


def test_start_params_choose_the_labels_beside_an_open_parameter():
    first = study().groupby("id")["state"].transform("first")
    with pytest.warns(IdentificationWarning, match="do not identify initial"):
        chosen = model(study()[first == "a"], ONE_SIDED).fit(MEANS)
    assert chosen.params["y|b:Intercept"] == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    ("sign", "arguments"),
    [
        (1, {}),
        (-1, {"constraints": "y|a:Intercept = 0"}),
        (-1, {"initial": {"a": 0.7, "b": 0.3}}),
    ],
)
def test_labels_that_rise_or_are_pinned_do_not_warn(sign, arguments):
    data = study().assign(y=sign * study()["y"])
    results = model(data, {"a->b": "1", "b->a": "x"}, **arguments).fit()
    assert results.params["y|b:Intercept"] == pytest.approx(3 * sign, abs=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_states_of_one_mean_are_ordered_by_their_spread(seed):
    results = model(study(seed), outcome="wide").fit(starts=2)
    spreads = np.exp(results.params[["wide|a:log_sd", "wide|b:log_sd"]])
    np.testing.assert_allclose(spreads, [1, 4], rtol=0.15)
    assert "rising order of the spread of wide" in " ".join(str(results.summary()).split())


def misrecorded(start):
    data = study()
    wrong = np.random.default_rng(0).random(len(data)) < 0.1
    data = data.assign(state=data["state"].mask(wrong, data["state"].map({"a": "b", "b": "a"})))
    return MultiStateMarkov.from_formula(
        "state ~ time",
        data,
        subject="id",
        transitions=BOTH,
        misclassification=BOTH,
        initial="estimate",
    ).fit({"a as b:Intercept": start, "b as a:Intercept": start})


def test_mirrored_records_warn_and_are_not_pooled():
    with pytest.warns(IdentificationWarning, match="swapped labels"):
        mirrored = misrecorded(2)
    with pytest.raises(SpecificationError, match="By their records, states 'a', 'b' have swapped"):
        pool([misrecorded(-2), mirrored])


def assert_pooled_alike(found, wanted, profile):
    pd.testing.assert_series_equal(found.params, wanted.params, atol=1e-4)
    pd.testing.assert_frame_equal(found.cov_params(), wanted.cov_params(), atol=1e-4)
    for ask in (
        lambda one: one.transition_probabilities(0, 2, profile, method="delta"),
        lambda one: one.initial_probabilities(method="delta"),
        lambda one: one.outcome_means(method="delta"),
    ):
        tables = (ask(one).summary_frame() for one in (found, wanted))
        pd.testing.assert_frame_equal(*tables, atol=1e-4)


def test_pool_relabels_mirrored_fits():
    models = [model(study(seed), covariates="x") for seed in range(3)]
    alike = [one.fit(MEANS) for one in models]
    mirrored = models[1].fit(MIRRORED)
    assert mirrored.params["y|a:Intercept"] > 2
    mirrored.remove_data()
    assert_pooled_alike(pool([alike[0], mirrored, alike[2]]), pool(alike), {"x": 1})
    assert mirrored.params["y|a:Intercept"] > 2


def test_pool_relabels_three_states_in_a_cycle():
    ring = ["a->b", "b->c", "c->a"]
    rates = {f"{move}:Intercept": -1 - at / 2 for at, move in enumerate(ring)}
    data = simulate(ring, rates, visits=range(6), n=100, initial={"a": 0.5, "b": 0.3, "c": 0.2})
    means = data["state"].map({"a": 0.0, "b": 4.0, "c": 8.0})
    models = [model(data.assign(y=np.random.default_rng(at).normal(means)), ring) for at in (0, 1)]
    names = [f"y|{state}:Intercept" for state in "abc"]
    alike = [one.fit(dict(zip(names, [0, 4, 8], strict=True))) for one in models]
    turned = models[1].fit(dict(zip(names, [4, 8, 0], strict=True)))
    assert turned.llf == pytest.approx(alike[1].llf)
    assert_pooled_alike(pool([alike[0], turned]), pool(alike), None)


def test_pool_refuses_labels_that_cannot_be_exchanged():
    first, other = (model(study(seed), ONE_SIDED) for seed in (0, 1))
    fits = [first.fit(MEANS), other.fit(MIRRORED)]
    with pytest.raises(SpecificationError, match=r"swapped labels.*start_params=fits\[0\].params"):
        pool(fits)
    pooled = pool([fits[0], other.fit(start_params=fits[0].params)])
    assert pooled.params["y|b:Intercept"] == pytest.approx(3, abs=0.2)


def test_pool_matches_outcomes_by_name():
    outcomes = {"y": "gaussian", "n": "poisson"}
    one, other = (
        model(study(), outcomes=own).fit(MEANS)
        for own in (outcomes, dict(reversed(outcomes.items())))
    )
    assert_pooled_alike(pool([one, other]), pool([one, one]), None)


def recorded(data, transitions):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=transitions
    ).fit()


def test_pool_refuses_names_that_mean_other_things():
    data = study()
    ranked = [data.assign(g=pd.Categorical(data["g"], list(order))) for order in ("pqr", "prq")]
    with pytest.raises(SpecificationError, match=r"levels of C\(g, Poly\), or their order"):
        pool([recorded(one, {"a<->b": "C(g, Poly)"}) for one in ranked])
    merged = [data.replace({"g": pair}) for pair in ({"p": "q"}, {"q": "p"})]
    with pytest.raises(SpecificationError, match="levels of g"):
        pool([recorded(one, {"a<->b": "g"}) for one in merged])
    with pytest.raises(SpecificationError, match="order of the states"):
        pool([recorded(data, moves) for moves in (["a->b", "b->a"], ["b->a", "a->b"])])
    fits = [recorded(one, {"a<->b": "g"}) for one in ranked]
    pd.testing.assert_series_equal(pool(fits).params, fits[0].params, atol=1e-6)


def test_pool_warns_of_phases_in_another_order():
    quick, slow, exit_ = 2.0, 0.4, 0.2
    names = ["a[1]->a[2]:Intercept", "a[1]->b:Intercept", "a[2]->b:Intercept"]
    orders = [
        dict(zip(names, np.log([first - exit_, exit_, second]), strict=True))
        for first, second in ((quick, slow), (slow, quick))
    ]
    arguments = {"transitions": ["a->b"], "phases": {"a": 2}, "observation": "exact"}
    data = simulate(params=orders[0], visits=[0, 30], n=1000, **arguments)
    one = MultiStateMarkov.from_formula("state ~ time", data, subject="id", **arguments)
    fits = [one.fit(start) for start in orders]
    assert fits[0].llf == pytest.approx(fits[1].llf)
    with pytest.warns(IdentificationWarning, match="phases of state 'a' are in another order"):
        pool(fits)
    pool([fits[0], fits[0]])
