"""The likelihood of hidden states and its derivatives, against sums over every path."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from statsmodels_msm import MultiStateMarkov
from statsmodels_msm.numerics import compiled
from tests.hidden import paths

SCHEMES = ["panel", "exact", "entry"]
OUTCOMES = {
    "y": {"family": "gaussian", "formula": "z"},
    "n": {"family": "poisson", "formula": "z"},
    "k": {"family": "binomial", "trials": "trials"},
}
kinds = pytest.mark.parametrize(("phased", "outcomes"), list(product([False, True], repeat=2)))


def table(phased, outcomes):
    """Make histories for every pair of schemes, and keep those that are possible."""
    rng, found = np.random.default_rng(1), []
    names = [f"{r}{phase}->{s}" for r, s in paths.MOVES for phase in ("", "[1]", "[2]")]
    names += ["2[1]->2[2]", "initial 2", "initial 3", *(f"{r} as {s}" for r, s in paths.ERRORS)]
    names += [f"{name}|{state}" for name in OUTCOMES for state in (1, 2, 3)]
    zeros = {f"{name}:{term}": 0 for name in names for term in ("Intercept", "x", "z", "log_sd")}
    for hows in [*product(SCHEMES, repeat=2)] * 5:
        states = [*rng.choice([1, 2, 2, 3, 12, 99], 2), rng.choice([1, 2, 3, 4, 4, 12, 0])]
        history = pd.DataFrame({"id": len(found), "state": states, "how": ["panel", *hows]})
        history = history.assign(t=rng.uniform(0.3, 1.5, 3).cumsum(), sure=rng.random(3) < 0.25)
        history[["x", "z", "y"]] = rng.normal(size=(3, 3))
        history = history.assign(n=rng.poisson(2, 3), k=rng.integers(0, 3, 3), trials=[2, 3, 4])
        measured = history[list(OUTCOMES)]
        history[list(OUTCOMES)] = measured.mask((rng.random((3, 3)) < 0.3) | (np.c_[states] == 4))
        if paths.every_path(zeros, history, phased, outcomes).any():
            found.append(history)
    return pd.concat(found, ignore_index=True)


@cache
def case(phased, outcomes, grid="observed", more=""):
    data = table(phased, outcomes)
    model = MultiStateMarkov.from_formula(
        "state ~ t",
        data.assign(centre=data["id"] % 3),
        subject="id",
        transitions={move: "x" + more * (move[0] == 2) for move in paths.MOVES},
        death=4,
        censored=paths.CODES,
        observation="how",
        misclassification=dict.fromkeys(paths.ERRORS, "z"),
        true_state="sure",
        initial="x",
        outcomes=OUTCOMES if outcomes else None,
        phases={2: 2} if phased else None,
        grid=grid,
    )
    values = np.random.default_rng(2).normal(-0.3, 0.5, len(model.exog_names))
    return data, model, pd.Series(values, model.exog_names)


@cache
def joints(phased, outcomes):
    data, _, params = case(phased, outcomes)
    return [paths.every_path(params, own, phased, outcomes) for _, own in data.groupby("id")]


@kinds
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_every_pair_of_schemes_against_every_path(phased, outcomes, each_kernel):
    data, model, params = case(phased, outcomes)
    assert len({tuple(own["how"]) for _, own in data.groupby("id")}) == 9
    wanted = [np.log(joint.sum()) for joint in joints(phased, outcomes)]
    np.testing.assert_allclose(model.loglikeobs(params), wanted, atol=1e-10)


@kinds
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_decoding_against_every_path(phased, outcomes):
    data, model, params = case(phased, outcomes)
    with pytest.warns(Warning, match="converge"):
        results = model.fit(params, maxiter=0)
    smoothed, filtered = results.decode(phases=True), results.decode(filtered=True, phases=True)
    for joint, (_, own) in zip(joints(phased, outcomes), data.groupby("id"), strict=True):
        margins = [joint.sum(axis=tuple({0, 1, 2} - {at})) / joint.sum() for at in range(3)]
        np.testing.assert_allclose(smoothed.iloc[own.index, 1:], margins, atol=1e-10)
        path = smoothed.columns[1:][list(np.unravel_index(joint.argmax(), joint.shape))]
        assert list(smoothed["viterbi"][own.index]) == list(path)
        past = paths.every_path(params, own.head(2), phased, outcomes).sum(axis=0)
        np.testing.assert_allclose(
            filtered.iloc[own.index[1], 1:].astype(float), past / past.sum(), atol=1e-10
        )
    alone = results.decode(data.drop_duplicates("id"), phases=True)
    np.testing.assert_allclose(alone.iloc[:, 1:], filtered.iloc[alone.index, 1:], atol=1e-9)
    assert list(results.decode().columns) == ["viterbi", 1, 2, 3, 4]


@pytest.mark.parametrize(
    "how", [(False, False), (True, True), (True, True, "continuous", " + t + random(centre)")]
)
@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_derivatives_against_differences(how, each_kernel):
    _, model, params = case(*how)
    directions = np.random.default_rng(3).normal(size=(3, len(params)))
    score, hessian = model.score(params), model.hessian(params)
    for step in 1e-6 * directions:
        up, down = params + step, params - step
        assert model.loglike(up) - model.loglike(down) == pytest.approx(2 * score @ step, rel=1e-5)
        np.testing.assert_allclose(
            model.score(up) - model.score(down), 2 * hessian @ step, atol=1e-10
        )


@pytest.mark.filterwarnings("ignore:.*may or may not be moves")  # as intended here
def test_the_kernels_agree(monkeypatch):
    _, model, params = case(True, True)
    likelihood, coefficients = model._problem.likelihood_at(params.to_numpy())
    metric, found = np.diag(np.linspace(1, 2, len(coefficients))), []
    for name in compiled.available():
        monkeypatch.setenv("STATSMODELS_MSM_KERNEL", name)
        parts = *likelihood.evaluate(coefficients), *likelihood.second_order(coefficients, metric)
        found.append(np.concatenate([np.ravel(part) for part in parts]))
    np.testing.assert_allclose(found, [found[-1]] * len(found), rtol=1e-9, atol=1e-9)
    step = 1e-6 * np.cos(np.arange(len(coefficients)))
    up, down = (
        np.trace(likelihood.evaluate(coefficients + s).outer @ metric) for s in (step, -step)
    )
    assert up - down == pytest.approx(2 * parts[-1] @ step, rel=1e-5)


def in_logs(y, means, rate):
    """Return the likelihood of a progressive two-state history, by when it moves."""
    first, second = (stats.norm.logpdf(y, mean) for mean in means)
    before, after = np.cumsum(first), np.append(np.cumsum(second[::-1])[::-1][1:], 0)
    timing = -rate * np.arange(len(y)) + np.append([np.log1p(-np.exp(-rate))] * (len(y) - 1), 0)
    return special.logsumexp(before + after + timing)


@pytest.mark.parametrize(
    "y",
    [
        np.repeat([0.0, 3.0], 500),
        np.repeat([0.0, 3.0, 0.0], [10, 400, 590]),  # state 1 underflows, and then proves right
        np.array([0, 400, -500, 0, 3]),
        np.array([1e4, 0, 0, 3, -1e4, 3, 3]),
    ],
    ids=["long", "long and regretted", "tails", "far tails"],
)
def test_nothing_underflows(y, each_kernel):
    data = pd.DataFrame({"id": 1, "t": np.arange(len(y)), "y": y})
    model = MultiStateMarkov.from_formula(
        "~ t", data, subject="id", transitions=["1->2"], outcomes={"y": "gaussian"}, initial={1: 1}
    )
    params, step = np.array([np.log(0.01), 0, 0, 3, 0]), 1e-4 * np.array([1, 2, 0, -1, 0])
    assert model.loglike(params) == pytest.approx(in_logs(y, (0, 3), 0.01), rel=1e-12)
    up, down = (in_logs(y, p[[1, 3]], np.exp(p[0])) for p in (params + step, params - step))
    assert 2 * model.score(params) @ step == pytest.approx(up - down, rel=1e-4)
    assert np.isfinite(model.hessian(params)).all()


def test_fixed_first_states_alone(each_kernel):
    data = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 2], "state": [9, 2, 1, 1]})
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=["1->2"], censored={9: [1, 2]}, initial={1: 1}
    )
    assert model.loglikeobs([0.0]) == pytest.approx([np.log(1 - np.exp(-1)), -2])
    assert model.hessian([0.0])[0, 0] == pytest.approx(
        (model.score([1e-6]) - model.score([-1e-6]))[0] / 2e-6
    )
