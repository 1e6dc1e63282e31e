"""The marginal likelihood, against sums over z of models in which z is a covariate."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from statsmodels_msm import MultiStateMarkov
from statsmodels_msm.data.table import Table
from statsmodels_msm.prediction.subjects import decode_table
from tests.counted import studies as counted
from tests.frailty import studies

PANEL = studies.illness(40, size=2).eval("w = 1 + family % 3")
EXACT = studies.illness(40, size=2, exact=True)
CENSORED = PANEL.assign(state=PANEL["state"].mask(PANEL.eval("0 < t < 2.5 and state < 3"), 9))
RATES = PANEL.head(1).assign(rate=0.02)[["t", "rate"]]
Z = np.linspace(-7, 7, 57)
CASES = {
    "weights": (PANEL, "x", {"weights": "w"}),
    "identical chains": (PANEL.round({"t": 0}).drop_duplicates(["id", "t"], keep="last"), "1", {}),
    "a mesh": (CENSORED, "gompertz(t)", {"grid": "continuous", "censored": 9}),
    "stays": (EXACT, "weibull(u)", {"observation": "exact", "grid": "continuous", "stay": "u"}),
    "hidden": (PANEL, "1", {"misclassification": {"1->2": "x"}, "initial": "estimate"}),
    "phases": (PANEL, "1", {"phases": {1: 2}}),
    "background": (
        PANEL,
        "1",
        {"background": {"table": RATES, "by": {"t": "t"}, "transitions": ["1->3"]}},
    ),
}


def somewhere(model):
    rng = np.random.default_rng(1)
    centres = [
        -1.5 if "Intercept" in name else 0.7 if "frailty" in name else 0
        for name in model.exog_names
    ]
    return dict(zip(model.exog_names, rng.normal(centres, 0.15), strict=True))


def at_each_z(plain, params, term):
    """Yield the parameters of a model without the frailty, which has z in its intercepts."""
    for z in Z:
        found = {name: params[name] for name in plain.exog_names}
        for name in found:
            move = name.removesuffix(":Intercept").replace("[1]", "").replace("[2]", "")
            found[name] += z * params.get(f"{move}:{term}", 0)
        yield found


def mixed(by_node):
    return special.logsumexp(by_node + special.log_softmax(-(Z**2) / 2)[:, None], axis=0)


@pytest.mark.parametrize("case", CASES)
def test_each_level_is_an_integral_over_plain_likelihoods(case):
    data, others, options = CASES[case]
    model = studies.model(data, f"{others} + frailty(family)", **options)
    params = somewhere(model)
    plain = studies.model(data, others, **options | {"weights": None})
    level = plain.subjects // 2
    every = at_each_z(plain, params, "frailty(family)")
    by_node = [np.bincount(level, plain.loglikeobs(own)) for own in every]
    weights = data.groupby("family")["w"].first() if "weights" in options else 1
    assert model.loglikeobs(params) == pytest.approx(list(mixed(by_node) * weights), abs=5e-4)


def test_rates_of_visits_and_dated_moves_share_the_frailty():
    data = counted.table(n=30)
    formulas = dict.fromkeys(counted.FORMULAS, "1")
    plain = counted.model(data, transitions=formulas, visit_rates="1")
    options = {"covariates": "frailty(id)", "visit_rates": "frailty(id)"}
    model = counted.model(data, transitions=formulas, **options)
    params = somewhere(model)
    by_node = [plain.loglikeobs(own) for own in at_each_z(plain, params, "frailty(id)")]
    assert model.loglikeobs(params) == pytest.approx(mixed(by_node), abs=5e-4)


@pytest.mark.parametrize("case", ["weights", "identical chains", "stays", "hidden"])
def test_derivatives_are_those_of_differences(case):
    data, others, options = CASES[case]
    model = studies.model(data, f"{others} + frailty(family)", **options)
    likelihood, at = model._problem.likelihood_at(np.array(list(somewhere(model).values())))
    rng = np.random.default_rng(0)
    step, root = rng.normal(size=len(at)) * 1e-5, rng.normal(size=(len(at), len(at)))
    metric = root @ root.T
    change = likelihood.evaluate(at + step).minus(likelihood.evaluate(at - step))
    information, slope = likelihood.second_order(at, metric)
    assert 2 * likelihood.evaluate(at).score @ step == pytest.approx(change.loglike, rel=1e-5)
    assert -2 * information @ step == pytest.approx(change.score, rel=1e-4, abs=1e-9)
    assert 2 * slope @ step == pytest.approx(np.sum(change.outer * metric), rel=1e-4)


@pytest.mark.parametrize(("size", "sd"), [(2, 3.0), (300, 0.7)])
def test_large_loadings_and_large_levels_get_enough_nodes(size, sd):
    rng = np.random.default_rng(size)
    level = np.arange(2400 if size > 2 else 120) // size
    wait = rng.exponential(np.exp(-sd * rng.normal(size=level.max() + 1))[level])
    data = pd.DataFrame({"t": wait.clip(max=2), "state": 1 + (wait < 2), "g": level})
    data = pd.concat([data.assign(t=0.0, state=1), data]).reset_index(names="id")
    results = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions={"1->2": "frailty(g)"}, observation="exact"
    ).fit(cov_type="oim")
    moves, times = np.bincount(level, wait < 2), np.bincount(level, wait.clip(max=2))
    z = np.linspace(-9, 9, 3001)[:, None]

    def loglike(params):
        logs = params[0] + params[1] * z
        logs = moves * logs - times * np.exp(logs) + stats.norm.logpdf(z)
        top = logs.max(axis=0)
        return np.sum(top + np.log(integrate.simpson(np.exp(logs - top), x=z[:, 0], axis=0)))

    at = results.params.to_numpy()
    errors = np.sqrt(np.linalg.inv(-approx_hess(at, loglike, 1e-3)).diagonal())
    assert results.converged
    assert results.llf == pytest.approx(loglike(at), abs=0.003)
    assert np.abs(approx_fprime(at, loglike, centered=True) * errors).max() < 0.01
    assert list(results.bse) == pytest.approx(errors, rel=0.01)


def test_an_outer_node_may_be_impossible():
    model = studies.one_loading(PANEL)
    params = {name: 300.0 if "frailty" in name else -1.0 for name in model.exog_names}
    likelihood = model._problem.coarsest
    at = model._problem.parametrisation.coefficients(np.array(list(params.values())))
    assert np.isinf(likelihood.by_node(at)).any()
    found = (*likelihood.evaluate(at), likelihood.second_order(at).information)
    assert all(np.isfinite(part).all() for part in found)


@pytest.mark.parametrize("case", ["a mesh", "hidden"])
def test_decoded_states_are_averaged_over_z(case):
    data, others, options = CASES[case]
    model = studies.model(data, f"{others} + frailty(id)", **options)
    plain = studies.model(data, others, **options)
    params = somewhere(model)
    every = list(at_each_z(plain, params, "frailty(id)"))[::2]
    logs = np.array([plain.loglikeobs(own) for own in every]) - Z[::2, None] ** 2 / 2
    shares = special.softmax(logs, axis=0)[:, data["id"], None]

    def decoded(model, params, rows=data, filtered=False):
        table = Table(rows, "id")
        at = np.array(list(params.values()))
        return decode_table(model._spec, table, at, filtered, False)[[1, 2, 3]]

    wanted = np.sum(shares * [decoded(plain, own) for own in every], axis=0)
    np.testing.assert_allclose(decoded(model, params), wanted, atol=1e-3)
    early = data.groupby("id").head(3)
    ends = early.drop_duplicates("id", keep="last").index
    so_far = decoded(model, params, filtered=True).loc[ends]
    np.testing.assert_allclose(so_far, decoded(model, params, early).loc[ends], atol=1e-3)
