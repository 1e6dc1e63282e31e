"""Hold the outputs that speak of subjects' own rows to the truth."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from statsmodels.api import MNLogit

from tests.truth import histories
from tests.truth.equations import solve
from tests.truth.quantities import normal_nodes
from tests.truth.studies import FOLLOW_UP

# The continuous grid's promise, in the log-likelihood.
TOLERANCE = 0.005


def _by_subject(study, table):
    counts = table.groupby("id")["count"].first()
    return pd.Series({k: n * histories.loglike(study.fitted_factors[k]) for k, n in counts.items()})


def _some(study, count):
    return study.table[study.table["id"] < count]


def _backwards(table):
    return table.sort_values(["id", "t"], ascending=[False, True])


def llf(study):
    wanted = _by_subject(study, study.table).sum()
    np.testing.assert_allclose(study.results.llf, wanted, rtol=0, atol=TOLERANCE)


def bic(study):
    """Count the subjects that have a term in the likelihood, with their copies."""
    if study.groups:  # with the effects integrated out: see tests/fitting/test_marginal.py
        return
    results = study.results
    subjects = study.table.groupby("id")["count"].first().sum()
    wanted = -2 * results.llf_penalized + np.log(subjects) * results.edf
    np.testing.assert_allclose(results.bic, wanted)


def loglike_of_known_levels(study):
    table = _some(study, 30)
    found = study.results.loglike_new(_backwards(table))
    pd.testing.assert_series_equal(
        found.sort_index(), _by_subject(study, table), check_names=False, rtol=0, atol=TOLERANCE
    )


def loglike_of_a_new_level(study):
    """Subjects of one new centre share its effects, so these are integrated out of the product."""
    if not study.groups:
        return
    table = _some(study, 3).assign(centre=99)
    points, weights = normal_nodes(len(study.groups), 13)
    copies = table.iloc[np.tile(np.arange(len(table)), len(points))]
    node = np.arange(len(points)).repeat(len(table))
    copies = copies.assign(id=3 * node + copies["id"])
    params = dict(study.params)
    for group, point in zip(study.groups, points.T, strict=True):
        params |= dict.fromkeys(group, study.sd * point[node])
    each = [histories.loglike(matrices) for matrices in study.factors(copies, params).values()]
    joint = np.reshape(each, (-1, 3)) @ table.groupby("id")["count"].first()
    wanted = logsumexp(joint, b=weights)
    found = study.results.loglike_new(table).sum()
    np.testing.assert_allclose(found, wanted, rtol=0, atol=2 * TOLERANCE)


def decoded_probabilities(study):
    process = study.process
    table = _some(study, 30)
    factors = [study.fitted_factors[who] for who in table["id"].unique()]
    smoothed = np.vstack([histories.decoded(matrices) for matrices in factors])
    found = study.results.decode().loc[table.index, process.states]
    np.testing.assert_allclose(found, smoothed @ process.within, atol=1e-3)
    filtered = np.vstack([histories.decoded(matrices, filtered=True) for matrices in factors])
    found = study.results.decode(_backwards(table), filtered=True, phases=True)
    np.testing.assert_allclose(found.loc[table.index, process.phases], filtered, atol=1e-3)


def likeliest_paths(study):
    table = _some(study, 12).groupby("id").filter(lambda rows: len(rows) <= 8)  # all are tried
    found = study.results.decode(table)["viterbi"]
    for who, path in found.groupby(table["id"]):
        wanted = histories.likeliest_path(study.process, study.fitted_factors[who])
        assert list(path) == wanted, f"subject {who}: {list(path)}, for {wanted}"


def simulated_states(study):
    """Count the states in which simulated subjects end their follow-up."""
    process = study.process
    state = "true_state" if study.case.hidden else "state"
    simulated = study.results.simulate(rng=study.case.seed)
    simulated = simulated[simulated["id"].duplicated(keep=False)]
    first = simulated.drop_duplicates("id")
    params = study.at_centres(first)
    covariates = histories.columns(first)
    entry = first["t"].to_numpy()
    p, _ = solve(
        lambda t: process.generator(params, t, covariates),
        process.entering[first[state].map(process.states.index), None],
        entry,
        entry + FOLLOW_UP,
        process.breaks,
    )
    chances = p[:, 0] @ process.within
    last = simulated.drop_duplicates("id", keep="last")[state]
    seen = last.value_counts().reindex(process.states, fill_value=0)
    z = (seen - chances.sum(axis=0)) / np.sqrt((chances * (1 - chances)).sum(axis=0))
    assert z.abs().max() < 4.5, z


def observed_prevalence(study):
    """Fit a multinomial logit to scheduled rows of known living state. Each copy is a subject."""
    if study.case.hidden:
        return
    living = study.process.living
    rows = study.table[study.table["state"].isin(living) & (study.table["how"] == "panel")]
    rows = rows.loc[rows.index.repeat(rows["count"])]
    subjects = 10 * rows["id"] + rows.groupby(level=0).cumcount()
    origin = study.case.origin
    design = np.column_stack([np.ones(len(rows)), rows["t"] - origin, rows["x"]])
    logit = MNLogit(rows["state"].map(living.index).to_numpy(), design).fit(disp=False)
    scores = pd.DataFrame(logit.model.score_obs(logit.params)).groupby(subjects.to_numpy()).sum()
    covariance = logit.cov_params() @ (scores.T @ scores).to_numpy() @ logit.cov_params()

    at = np.array([1, 2.5, 0.3])
    shares = softmax([0, *at @ logit.params])
    slopes = np.kron((np.diag(shares) - np.outer(shares, shares))[:, 1:], at)
    found = study.results.observed_prevalence(origin + 2.5, {"x": 0.3}, "t + x", method="delta")
    found = found.summary_frame().set_index("to").loc[living]
    np.testing.assert_allclose(found["estimate"], shares, atol=1e-5)
    errors = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    np.testing.assert_allclose(found["se"], errors, rtol=0.01)  # with or without G / (G - 1)
