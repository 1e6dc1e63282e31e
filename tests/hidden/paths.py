"""An independent likelihood of hidden states: the sum over every path of a tiny history."""

from itertools import pairwise, product

import numpy as np
from scipy import linalg, special, stats

CODES = {12: [1, 2], 99: [1, 2, 3], 0: [1, 2, 3, 4]}
MOVES = [(1, 2), (2, 1), (2, 3), (1, 4), (2, 4), (3, 4)]
ERRORS = [(1, 2), (2, 1), (2, 3), (3, 2)]


def chain(phased):
    """Return the chain's states as (state, phase)."""
    return [(1, 1), (2, 1), *[(2, 2)] * phased, (3, 1), (4, 1)]


def rates(b, x, phased):
    """Return the moves between states, those between phases, and the diagonal."""
    states = chain(phased)
    moves, within = np.zeros((2, len(states), len(states)))
    for (at, (r, phase)), (to, (s, entry)) in product(enumerate(states), repeat=2):
        if (r, s) in MOVES and entry == 1:
            own = f"{r}[{phase}]" if phased and r == 2 else r
            moves[at, to] = np.exp(b[f"{own}->{s}:Intercept"] + b[f"{r}->{s}:x"] * x)
    if phased:
        within[1, 2] = np.exp(b["2[1]->2[2]:Intercept"])
    return moves, within - np.diag((moves + within).sum(axis=1))


def crossing(b, before, row, phased):
    moves, staying = rates(b, before.x, phased)
    length = row.t - before.t
    if row.how == "exact":
        listed = [s in CODES.get(row.state, []) for s, _ in chain(phased)]
        moves[listed] = 0  # a watched stay goes on through a code
        return linalg.expm(staying * length + 1e-300) @ (np.eye(len(moves)) + moves)
    whole = linalg.expm((moves + staying) * length + 1e-300)
    dated = row.how == "entry" and row.state not in (99, 0)
    return whole @ moves if dated else whole


def weight(b, row, true, outcomes):
    allowed = CODES.get(row.state, [row.state])
    wrong = {
        s: b[f"{r} as {s}:Intercept"] + b[f"{r} as {s}:z"] * row.z for r, s in ERRORS if r == true
    }
    chance = dict(zip([true, *wrong], special.softmax([0, *wrong.values()]), strict=True))
    found = float(true in allowed) if row.sure else sum(chance.get(s, 0) for s in allowed)
    for name in ("y", "n", "k") if outcomes and row.state != 4 else ():
        if np.isnan(getattr(row, name)):
            continue
        if true == 4:
            return 0.0
        eta = b[f"{name}|{true}:Intercept"] + b.get(f"{name}|{true}:z", 0) * row.z
        if name == "y":
            found *= stats.norm.pdf(row.y, eta, np.exp(b[f"y|{true}:log_sd"]))
        elif name == "n":
            found *= stats.poisson.pmf(row.n, np.exp(eta))
        else:
            found *= stats.binom.pmf(row.k, row.trials, special.expit(eta))
    return found


def every_path(b, history, phased, outcomes):
    """Return the joint density of the records and each path, with an axis for each row."""
    rows, states = list(history.itertuples()), chain(phased)
    logits = [0, *(b[f"initial {s}:Intercept"] + b[f"initial {s}:x"] * rows[0].x for s in (2, 3))]
    first = [*special.softmax(logits), 0]
    joint = np.array(
        [first[s - 1] * (phase == 1) * weight(b, rows[0], s, outcomes) for s, phase in states]
    )
    for before, row in pairwise(rows):
        weights = [weight(b, row, s, outcomes) for s, _ in states]
        joint = joint[..., None] * crossing(b, before, row, phased) * weights
    return np.where(joint > 1e-200, joint, 0)
