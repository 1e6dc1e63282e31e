"""Averaging over lambda, against a penalised Poisson regression that is refitted at each value."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults, SpecificationError

ASKED = {"cov_type": "oim", "cov_kwds": {"unconditional": True}}


@cache
def lives(n=1500):
    rng = np.random.default_rng(3)
    x, z, centre = rng.random(n), rng.random(n), rng.integers(8, size=n)
    log_rate = 0.5 * np.sin(5 * x) + x * z + rng.normal(0, 0.08, 8)[centre]
    time = rng.exponential(np.exp(-log_rate))
    first = pd.DataFrame({"id": range(n), "t": 0.0, "state": 1, "x": x, "z": z, "centre": centre})
    return pd.concat([first, first.assign(t=time.clip(max=1), state=1 + (time < 1))])


def model(term):
    given = {"subject": "id", "transitions": {"1->2": term}, "observation": "exact"}
    return MultiStateMarkov.from_formula("state ~ t", lives(), **given)


def refitted(design, penalties, lambdas):
    """Return the log hazards, their variances, the edf and the log marginal likelihood."""
    last = lives().groupby("id").last()
    died, time = last["state"].to_numpy() - 1.0, last["t"].to_numpy()
    penalty = sum(one * own for one, own in zip(lambdas, penalties, strict=True))
    beta = np.zeros(design.shape[1])
    for _ in range(7):
        expected = time * np.exp(design @ beta)
        information = (design.T * expected) @ design
        inverse = np.linalg.inv(information + penalty)
        beta += inverse @ (design.T @ (died - expected) - penalty @ beta)
    rank = np.linalg.matrix_rank(sum(penalties))
    log_penalty = np.log(np.linalg.eigvalsh(penalty)[-rank:]).sum()
    marginal = died @ design @ beta - expected.sum() - beta @ penalty @ beta / 2
    marginal += (np.linalg.slogdet(inverse)[1] + log_penalty) / 2
    some = design[:20]
    return (
        some @ beta,
        np.sum(some @ inverse * some, axis=1),
        np.sum(inverse * information),
        marginal,
    )


def averaged(design, penalties, lambdas, j):
    logs = np.arange(-7, 12, 0.4)
    each = (np.where(np.arange(len(lambdas)) == j, np.exp(one), lambdas) for one in [*logs, 17])
    fits = [refitted(design, penalties, own) for own in each]
    means, variances, edf, marginal = (np.array(own[:-1]) for own in zip(*fits, strict=True))
    prior = -np.gradient((edf - fits[-1][2]) ** 3)
    weights = special.softmax(marginal + np.log(prior))
    return weights @ means, weights @ (variances + (means - weights @ means) ** 2)


def splines(x, k):
    differences = np.diff(np.eye(k), 2, axis=0)
    knots = x.min() + np.ptp(x) * np.arange(-3, k + 1) / (k - 3)
    return interpolate.BSpline(knots, np.eye(k), 3)(x), differences.T @ differences


def curve(rows):
    design, penalty = splines(rows["x"].to_numpy(), 8)
    return design, [penalty]


def surface(rows):
    (first, penalty), (second, _) = (splines(rows[name].to_numpy(), 5) for name in "xz")
    design = (first[:, :, None] * second[:, None]).reshape(len(rows), -1)
    return design, [np.kron(penalty, np.eye(5)), np.kron(np.eye(5), penalty)]


def effects(rows):
    design = np.column_stack([np.ones(len(rows)), np.eye(8)[rows["centre"]]])
    return design, [np.diag([0.0, *[1] * 8])]


@pytest.mark.parametrize(
    ("term", "written_out"),
    [("pspline(x, k=8)", curve), ("tensor(x, z, k=5)", surface), ("random(centre)", effects)],
)
def test_draws_and_errors_are_those_of_refits_at_every_lambda(term, written_out):
    fit = model(term).fit(smoothing="reml", **ASKED)
    rows = lives().groupby("id").first()
    lambdas = fit.smoothing.to_numpy()
    problem = *written_out(rows), lambdas
    centre, variance, *_ = refitted(*problem)
    each = [averaged(*problem, j) for j in range(len(lambdas))]
    shift = sum(mean - centre for mean, _ in each)
    spread = variance + sum(own - variance for _, own in each)
    hazards = fit.intensities(0.5, rows[:20], draws=20_000).select(from_=1, to=2)
    drawn = np.log(hazards.draws.to_numpy())
    assert (np.abs(drawn.mean(axis=0) - centre - shift) < 0.1 * np.sqrt(spread)).all()
    assert drawn.std(axis=0) == pytest.approx(np.sqrt(spread), rel=0.05)  # as l is no quadratic
    delta = fit.intensities(0.5, rows[:20], method="delta").select(from_=1, to=2).summary_frame()
    assert np.log(delta["estimate"].to_numpy()) == pytest.approx(centre, abs=1e-4)
    unmoved = np.sqrt(spread + shift**2)
    assert (delta["se"] / delta["estimate"]).to_numpy() == pytest.approx(unmoved, rel=0.05)
    assert np.abs(unmoved / np.sqrt(variance) - 1).max() > 0.1


def test_it_is_said_and_saved_and_leaves_the_estimates():
    plain, fit = (model("pspline(x)").fit(cov_kwds={"unconditional": own}) for own in (False, True))
    assert fit.params.equals(plain.params)
    assert "uncertainty of lambda" in " ".join(str(fit.summary()).split())
    assert '("opg")' not in str(fit.summary())
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    opened = MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))
    assert opened.cov_kwds == {"unconditional": True}
    assert opened.draw_params(5).equals(fit.draw_params(5))


def test_a_lambda_that_was_given_is_taken_as_known():
    fit = model("pspline(x)").fit(smoothing=3, **ASKED)
    assert fit.bse.equals(model("pspline(x)").fit(smoothing=3, cov_type="oim").bse)
    assert "no lambda was chosen" in " ".join(str(fit.summary()).split())
    with pytest.raises(SpecificationError, match="True or False"):
        model("x").fit(cov_kwds={"unconditional": "no"})


def test_a_sandwich_that_is_averaged_to_a_smoother_curve_keeps_some_variance_everywhere():
    rng = np.random.default_rng(4)
    x, _ = rng.random((2, 400))
    time = rng.exponential(np.exp(-x))
    first = pd.DataFrame({"id": range(400), "t": 0.0, "state": 1, "x": x})
    data = pd.concat([first, first.assign(t=time.clip(max=1), state=1 + (time < 1))])
    given = {"subject": "id", "transitions": {"1->2": "pspline(x)"}, "observation": "exact"}
    rough = MultiStateMarkov.from_formula("state ~ t", data, **given)
    fits = (
        rough.fit(smoothing=own, cov_type="robust", cov_kwds={"unconditional": True})
        for own in ("aic", "reml")
    )
    by_aic, by_reml = (np.linalg.eigvalsh(one.draw_params(2000).cov())[1:] for one in fits)
    assert (by_aic > by_reml / 10).all()
