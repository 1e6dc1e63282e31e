"""The models and simulated data that the benchmarks time."""

import numpy as np
import pandas as pd

from statsmodels_msm import simulate

FORWARD, BACKWARD = ["1->2", "2->3", "3->4"], ["2->1", "3->2", "4->3"]
DEATHS = ["1->5", "2->5", "3->5", "4->5"]


def five_states(baseline="t", **more):
    """Return the arguments of the paper's 22-parameter model, or of one with ten splines."""
    transitions = {
        **dict.fromkeys(FORWARD, f"{baseline} + sex + educ"),
        **dict.fromkeys(BACKWARD, baseline),
        **dict.fromkeys(DEATHS, f"{baseline} + sex"),
    }
    shared = {"sex": DEATHS, **({"t": [BACKWARD, DEATHS]} if baseline == "t" else {})}
    return {"subject": "id", "transitions": transitions, "death": 5, "shared": shared, **more}


def twenty_states(n=20_000):
    """Return simulated data and arguments: 20 states, 50 transitions, 5 covariates on each."""
    rng = np.random.default_rng(0)
    moves = [f"{r}->{r + 1}" for r in range(1, 19)] + [f"{r + 1}->{r}" for r in range(1, 19)]
    moves += [f"{r}->20" for r in range(6, 20)]
    exog = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    params = {f"{move}:{x}": rng.normal(0, 0.15) for move in moves for x in exog}
    params |= {f"{move}:Intercept": -3 if move.endswith("20") else -1.2 for move in moves}
    arguments = {"transitions": moves, "covariates": "a + b + c + d + e", "death": 20}
    visits = rng.uniform(0.5, 1.5, (n, 5)).cumsum(axis=1)
    initial = rng.integers(1, 20, n)
    data = simulate(params=params, visits=visits, exog=exog, initial=initial, time="t", **arguments)
    return data, {"subject": "id", **arguments}


def with_stiff_intervals(n=3000, count=5):
    """Return a reversible ladder's data, without and with a few gaps of 1e5 mean stays."""
    rng = np.random.default_rng(0)
    moves = FORWARD + BACKWARD
    params = {f"{m}:{term}": b for m in moves for term, b in (("Intercept", -0.7), ("x", 0.3))}
    arguments = {"transitions": moves, "covariates": "x"}
    data = simulate(
        params=params,
        visits=rng.uniform(0.5, 1.5, (n, 4)).cumsum(axis=1),
        exog={"x": rng.normal(size=n)},
        initial=rng.integers(1, 5, n),
        time="t",
        **arguments,
    )
    late = data.drop_duplicates("id", keep="last").head(count)
    stiff = pd.concat([data, late.assign(t=late["t"] + 1e5)]).sort_values(["id", "t"])
    return data, stiff, {"subject": "id", **arguments}
