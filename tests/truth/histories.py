"""The likelihood of subjects' rows, and the true states behind them, by products of matrices."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.special import softmax
from scipy.stats import norm

from tests.truth.equations import solve


def columns(table):
    return {name: table[name].to_numpy() for name in ["x", "z", "v"] if name in table}


def _linear(params, prefix, z, absent):
    if f"{prefix}:Intercept" not in params:
        return np.full(z.shape, absent)
    return params[f"{prefix}:Intercept"] + params[f"{prefix}:z"] * z


def _stack(values):
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def misrecording(process, params, z):
    """Return the chance of each record (last axis), given each true state."""
    states = process.states
    odds = [
        _linear(params, f"{r} as {s}", z, 0 if r == s else -np.inf) for r in states for s in states
    ]
    odds = _stack(odds)
    return softmax(odds.reshape(*odds.shape[:-1], len(states), len(states)), axis=-1)


def outcome_means(process, params, z):
    return _stack([_linear(params, f"y|{state}", z, np.nan) for state in process.living])


def first_states(process, params, z):
    """Return the chance of each living state at a first row, by the formula in `initial`."""
    return softmax(_stack([_linear(params, f"initial {s}", z, 0.0) for s in process.living]), -1)


def factors(process, params, table, arguments):
    """Return, by subject, a matrix over phases for each row. Their product sums to the likelihood.

    The first has one row. `table` is in order of subject and time, and `params` may differ by row.
    """
    k_living = len(process.living)
    z = table["z"].to_numpy()
    first = ~table["id"].duplicated().to_numpy()
    end = table["t"].to_numpy()
    start = np.where(first, end, np.roll(end, 1))
    covariates = columns(table)

    def generator(t):
        return process.generator(params, t, covariates)

    def in_silence(t):
        q = generator(t)
        return q - process.dated_part(q) - process.visit_rates(params, t, covariates)

    between = in_silence if process.dated or process.visits else generator
    moving, _ = solve(between, np.eye(len(process.phases)), start, end, process.breaks)
    died = table["state"].isin(process.absorbing).to_numpy()
    moving[died] = moving[died] @ generator(end)[died]
    entered = (table["how"] == "entry").to_numpy() & ~died
    moving[entered] = moving[entered] @ process.dated_part(generator(end))[entered]
    prompted = (table["how"] == "prompted").to_numpy()
    moving[prompted] = moving[prompted] @ process.visit_rates(params, end, covariates)[prompted]

    named = np.array([table["state"] == state for state in process.states], float).T
    named[table["state"] == "alive", :k_living] = 1
    evidence = np.einsum("irs,is->ir", misrecording(process, params, z), named)
    if "outcomes" in arguments:
        sds = np.exp([params[f"y|{state}:log_sd"] for state in process.living])
        density = norm.pdf(table[["y"]], outcome_means(process, params, z), sds)
        evidence[:, :k_living] *= np.nan_to_num(density, nan=1.0)

    initial = arguments.get("initial")
    if initial is None:
        opening = named[:, :k_living]
    elif initial == "z":
        opening = first_states(process, params, z) * evidence[:, :k_living]
    else:
        opening = [initial.get(state, 0) for state in process.living] * evidence[:, :k_living]
    opening = opening @ process.entering[:k_living]
    moving *= (evidence @ process.within.T)[:, None]
    by_subject = table.groupby("id").indices.items()
    return {who: [opening[rows[:1]], *moving[rows[1:]]] for who, rows in by_subject}


def loglike(matrices):
    return np.log(reduce(np.matmul, matrices).sum())


def decoded(matrices, filtered=False):
    """Return each row's probabilities of the phases, given all rows or those up to it."""
    found = []
    for row in range(len(matrices)):
        joint = reduce(np.matmul, matrices[: row + 1])[0]
        if not filtered:
            joint = joint * reduce(np.matmul, matrices[row + 1 :], np.eye(len(joint))).sum(axis=1)
        found.append(joint / joint.sum())
    return np.array(found)


def likeliest_path(process, matrices):
    """Try every path of states, each summed over its phases."""
    possible = [np.flatnonzero(row) for row in decoded(matrices) @ process.within > 1e-9]

    def likelihood(path):
        kept = [m * process.within[:, state] for m, state in zip(matrices, path, strict=True)]
        return reduce(np.matmul, kept).sum()

    return [process.states[state] for state in max(product(*possible), key=likelihood)]
