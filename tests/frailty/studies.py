"""Studies with a frailty, simulated event by event."""

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov

MOVES = {(1, 2): -1.2, (2, 1): -1.5, (1, 3): -2.8, (2, 3): -1.8}
NAMES = [f"{source}->{target}" for source, target in MOVES]


def illness(count, seed=0, loadings=0.8, size=1, exact=False, visits=5):
    """Return yearly visits and deaths, or every move. Each `size` subjects are a family."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=count)[np.arange(count) // size]
    x = rng.normal(size=count)
    logs = np.array(list(MOVES.values())) + 0.3 * x[:, None] + z[:, None] * loadings
    rows = []
    for subject, own in enumerate(np.exp(logs)):
        seen = np.append(0, np.arange(1, visits + 1) + rng.uniform(-0.3, 0.3, visits))
        times, states = [0.0], [1]
        while states[-1] != 3:
            exits = [at for at, move in enumerate(MOVES) if move[0] == states[-1]]
            waits = rng.exponential(1 / own[exits])
            if times[-1] + waits.min() > seen[-1]:
                break
            times.append(times[-1] + waits.min())
            states.append(list(MOVES)[exits[waits.argmin()]][1])
        seen = np.union1d(seen[-1], times) if exact else seen
        seen = np.append(seen[seen < times[-1]], times[-1]) if states[-1] == 3 else seen
        rows += [(subject, t, states[np.searchsorted(times, t, "right") - 1]) for t in seen]
    data = pd.DataFrame(rows, columns=["id", "t", "state"])
    return data.assign(x=x[data["id"]], family=data["id"] // size)


def model(data, covariates="x + frailty(id)", **options):
    options = {"transitions": NAMES, "death": 3, **options}
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", covariates=covariates, **options
    )


def one_loading(data, group="id", others="x", **options):
    term = f"frailty({group})"
    return model(data, f"{others} + {term}", shared={term: NAMES}, **options)
