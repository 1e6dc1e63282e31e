"""A simulated illness-death study with recovery, and short ways to model it."""

from functools import cache

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, simulate

MOVES = ["1->2", "2->1", "1->3", "2->3"]
FORMULAS = {"1->2": "gompertz(t) + x + sex", "2->1": "1", "1->3": "sex", "2->3": "gompertz(t)"}
TRUTH = {
    "1->2:Intercept": -1.6,
    "1->2:gompertz(t)": 0.08,
    "1->2:x": 0.4,
    "1->2:sex": 0.5,
    "2->1:Intercept": -1.2,
    "1->3:Intercept": -2.8,
    "1->3:sex": 0.4,
    "2->3:Intercept": -2.2,
    "2->3:gompertz(t)": 0.1,
}
PROFILE = {"x": 0.5, "sex": 1}


@cache
def illness(n=400, seed=1):
    """Return the study, with delayed entry and irregular visits. Do not change it."""
    rng = np.random.default_rng(seed)
    exog = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "sex": rng.integers(0, 2, n),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )
    gaps = np.column_stack([rng.uniform(0.5, 4, n), rng.uniform(0.5, 1.5, (n, 5))])
    initial = {1: 0.7, 2: 0.3}
    return simulate(
        FORMULAS,
        TRUTH,
        visits=gaps.cumsum(axis=1),
        exog=exog,
        initial=initial,
        death=3,
        time="t",
        rng=rng,
    )


def model(data=None, formula="state ~ t", **changes):
    arguments = {"subject": "id", "transitions": FORMULAS, "death": 3, **changes}
    return MultiStateMarkov.from_formula(formula, illness() if data is None else data, **arguments)


def histories(*subjects):
    """Build a table from one list of (time, state) for each subject."""
    rows = [(at, *row) for at, own in enumerate(subjects) for row in own]
    return pd.DataFrame(rows, columns=["id", "t", "state", "how"][: len(rows[0])])


def hidden(data, share=0.3, code=99):
    """Censor a share of the living states after each subject's first."""
    chosen = np.random.default_rng(0).random(len(data)) < share
    return data.assign(
        state=data["state"].mask(chosen & data["id"].duplicated() & (data["state"] < 3), code)
    )


def same_fit(one, other, tolerance=1e-5):
    assert one.converged
    assert other.converged
    np.testing.assert_allclose(one.llf, other.llf, rtol=0, atol=tolerance)
    np.testing.assert_allclose(one.params, other.params, rtol=0, atol=10 * tolerance)
    np.testing.assert_allclose(one.bse, other.bse, rtol=10 * tolerance)


def short_lived(n=1500, seed=0):
    """Return an exactly timed study in which 1->2 is common at first, and then never happens."""
    rng = np.random.default_rng(seed)
    ill = np.where(rng.random(n) < 0.55, rng.gamma(3, 0.04, n), np.inf)
    dead, end = rng.exponential(8, n), rng.uniform(2, 7, n)
    last, first = np.minimum(dead, end), pd.DataFrame({"id": range(n), "t": 0.0, "state": 1})
    rows = [
        first,
        first.assign(t=ill, state=2)[ill < last],
        first.assign(t=last, state=np.where(dead < end, 3, 1 + (ill < last))),
    ]
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def timed(data, term, **changes):
    """Model such a study, with this formula for 1->2."""
    formulas = {"1->2": term, "1->3": "1", "2->3": "1"}
    arguments = {"transitions": formulas, "observation": "exact", "grid": "continuous"}
    return model(data, **{**arguments, **changes})
