"""The coverage of a spline's band along the curve, with and without the uncertainty of lambda.

python -m tests.validation.lambdas [replicates] [processes]

Panels of 1,000 subjects are simulated by thinning, without the package. Each has a seed of its own.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov

SHAPES = {  # the log hazard of 1->2
    "S-shaped": lambda t: -2.4 + 1.4 / (1 + np.exp(-(t - 8) / 1.2)),
    "straight": lambda t: -2.4 + 0.08 * t,
    "bumpy": lambda t: -1.8 + 0.35 * np.sin(t / 1.4),
}
OTHERS = {(2, 1): 0.2, (1, 3): 0.04, (2, 3): 0.13}
TIMES = np.linspace(1.5, 15.5, 29)
BOUND = 1.0  # on the total rate of leaving a state


def study(shape, seed, n=1000):
    """Simulate entry between 1 and 10, then four visits 1 to 2 years apart, and dated deaths."""
    rng = np.random.default_rng([27, list(SHAPES).index(shape), seed])
    visits = np.column_stack([rng.uniform(1, 10, n), rng.uniform(1, 2, (n, 4))]).cumsum(axis=1)
    state = np.where(rng.random(n) < 0.7, 1, 2)
    seen = np.tile(state[:, None], 5)
    time, died = visits[:, 0].copy(), np.full(n, np.inf)
    while (time < visits[:, -1]).any():
        time += rng.exponential(1 / BOUND, n)
        across = np.where(state == 1, np.exp(SHAPES[shape](time.clip(max=18))), OTHERS[2, 1])
        dying = np.where(state == 1, OTHERS[1, 3], OTHERS[2, 3])
        pick = np.where(state == 3, np.inf, BOUND * rng.random(n))
        died = np.where(pick < dying, time, died)
        state = np.select([pick < dying, pick < dying + across], [3, 3 - state], state)
        seen = np.where(visits > time[:, None], state[:, None], seen)
    rows = pd.DataFrame({"id": np.arange(n).repeat(5), "t": visits.ravel(), "state": seen.ravel()})
    dead = np.flatnonzero(died < visits[:, -1])
    deaths = pd.DataFrame({"id": dead, "t": died[dead], "state": 3})
    return pd.concat([rows[rows["state"] < 3], deaths]).sort_values(["id", "t"])


def bands(shape, seed):
    """Return whether each band covers at each time, and its width in log hazard."""
    warnings.simplefilter("ignore")  # such fits are kept
    formulas = {"1->2": "pspline(t)", "2->1": "1", "1->3": "1", "2->3": "1"}
    model = MultiStateMarkov.from_formula(
        "state ~ t", study(shape, seed), subject="id", transitions=formulas, death=3,
        grid="continuous",
    )  # fmt: skip
    found = []
    for unconditional in (False, True):
        fit = model.fit(smoothing="reml", cov_kwds={"unconditional": unconditional})
        band = fit.intensities(TIMES, rng=seed).select(from_=1, to=2).summary_frame()
        lower, upper = np.log(band[["lower", "upper"]].to_numpy().T)
        truth = SHAPES[shape](TIMES)
        found.append([(lower <= truth) & (truth <= upper), upper - lower])
    return found


def main(replicates=400, processes=2):
    print("| truth | lambda | coverage along the curve | at its worst time | mean width |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor(processes) as pool:
        for shape in SHAPES:
            found = np.mean(list(pool.map(partial(bands, shape), range(replicates))), axis=0)
            for name, (covers, width) in zip(("known", "unconditional"), found, strict=True):
                cells = f"{100 * covers.mean():.1f} | {100 * covers.min():.1f} | {width.mean():.3f}"
                print(f"| {shape} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
