"""The exact derivatives against differences, and every kernel against NumPy."""

from functools import cache

import mpmath
import numpy as np
import pytest
from scipy import sparse

from statsmodels_msm import simulate
from statsmodels_msm.numerics import compiled
from tests import oracle, studies

SPLINES = {
    "1->2": "pspline(t, k=5) + x",
    "2->1": "weibull(t) + sex",
    "1->3": "gompertz(t) * sex",
    "2->3": "pspline(t + x, k=4)",
}
SCHEMES = ["panel", "censored", "exact", "mixed"]
GRIDS = ["observed", 0.7, "continuous"]
# Added to the log rates: the series, squaring, and exits that are slowed.
SPEEDS = {"plain": {}, "stiff": {"2->1": 7.0, "1->2": 5.0}, "capped": {"2->1": 23.0, "2->3": 22.0}}


@cache
def model_of(scheme, grid):
    data, options = studies.illness(50), {}
    if scheme in ("exact", "mixed"):
        exog = data.drop_duplicates("id")[["x", "sex"]]
        visits = np.random.default_rng(0).uniform(0.8, 3, (50, 3)).cumsum(axis=1)
        data = simulate(
            studies.FORMULAS, studies.TRUTH, visits=visits, exog=exog, observation="exact", time="t"
        )
        options["observation"] = "exact"
    if scheme == "mixed":
        moved = data["state"].diff().ne(0) & (data["id"] % 2 == 0)
        how = np.where(moved, "entry", np.where(data["id"] % 3 == 0, "exact", "panel"))
        data, options["observation"] = data.assign(how=how), "how"
    if scheme in ("censored", "mixed"):
        plain = data["how"].shift(-1).eq("panel") & data["how"].eq("panel") if options else True
        data = data.assign(
            state=studies.hidden(data)["state"].where(plain & (data["t"] > 0), data["state"])
        )
        options["censored"] = 99
    data = data.assign(w=1 + data["id"] % 3 / 2)
    return studies.model(data, transitions=SPLINES, grid=grid, weights="w", **options)


def likelihood_at(scheme, grid, speed):
    """Return a likelihood on one mesh, and coefficients that are not its optimum."""
    model = model_of(scheme, grid)
    params = np.random.default_rng(1).normal(0, 0.2, model.nparams)
    for at, name in enumerate(model.exog_names):
        if name.endswith("Intercept"):
            params[at] += SPEEDS[speed].get(name[:4], 0) - 1.5
    return model._problem.coarsest, model._problem.parametrisation.to_cells @ params


def everything(likelihood, coefficients):
    metric = np.cov(np.random.default_rng(2).normal(size=(len(coefficients), 40)))
    scores = likelihood.scores(coefficients, sparse.csr_array(np.eye(len(likelihood.weights))))
    return (
        likelihood.by_chain(coefficients),
        scores,
        *likelihood.evaluate(coefficients),
        *likelihood.second_order(coefficients, metric),
        metric,
    )


def close(found, wanted, tolerance):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_derivatives_are_those_of_the_likelihood(scheme, grid, speed):
    likelihood, at = likelihood_at(scheme, grid, speed)
    *_, score, _, information, slope, metric = everything(likelihood, at)

    def values(x):
        loglike, score, outer = likelihood.evaluate(x)
        return np.append([loglike, np.sum(outer * metric)], -score)

    step, tolerance = (2e-3, 1e-4) if speed == "capped" else (1e-4, 1e-6)
    wanted = oracle.differences(values, at, step)
    close(score, wanted[0], tolerance)
    close(slope, wanted[1], tolerance)
    close(information, wanted[2:], tolerance)


@pytest.mark.parametrize("kernel", compiled.available()[:-1])
@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_kernel_agrees_with_numpy(scheme, grid, speed, kernel, monkeypatch):
    found = []
    for name in (kernel, "numpy"):
        monkeypatch.setenv("STATSMODELS_MSM_KERNEL", name)
        found.append(everything(*likelihood_at(scheme, grid, speed)))
    for ours, theirs in zip(*found, strict=True):
        # A rate of 1e8 a piece leaves any double only eight digits.
        close(ours, theirs, 1e-6 if speed == "capped" else 1e-9)


@pytest.mark.parametrize("rates", [(0.3, 1.1, 0.2), (2.0, 1e-9, 2.0), (900.0, 400.0, 0.5)])
def test_the_information_to_sixty_digits(rates, each_kernel):
    def loglike(a, b, c):
        a, b, c = map(mpmath.exp, (a, b, c))
        p = mpmath.expm(mpmath.matrix([[-a, a], [b, -b - c]]))
        return mpmath.log((p * p)[0, 1] * c)

    with mpmath.workdps(60):
        logs, unit = [mpmath.log(rate) for rate in rates], np.eye(3, dtype=int)
        wanted = [[-float(mpmath.diff(loglike, logs, tuple(i + j))) for i in unit] for j in unit]
    data = studies.histories([(0, 1), (1, 99), (2, 3)])
    model = studies.model(data, transitions=["1<->2", "2->3"], censored=99)
    close(model.information(np.log(rates)), wanted, 1e-9)


def test_the_information_of_one_stay(each_kernel):
    model = studies.model(studies.histories([(0, 1), (2, 2)]), transitions=["1->2"], death=2)
    assert model.information([np.log(3)]) == pytest.approx(np.array([[6.0]]), rel=1e-12)


@pytest.mark.parametrize("grid", GRIDS)
def test_an_impossible_chain_of_no_weight_spoils_nothing(grid, each_kernel):
    data = studies.histories([(0, 1), (1, 2), (2, 1)], [(0, 1), (1, 1), (2, 2)], [(0, 2), (3, 3)])
    model = studies.model(data, transitions=["1<->2", "2->3"], covariates="t", grid=grid)
    sample = model._problem
    at = sample.parametrisation.to_cells @ [-1, 0.1, -1, 0.1, -2000, 0]
    possible = np.isfinite(sample.coarsest.by_chain(at))
    assert possible.sum() == 4
    for part in everything(sample.coarsest.reweighted(possible * 1.0), at)[1:]:
        assert np.isfinite(part).all()
