"""The size of tests, and the coverage of a marginal prediction, in a model with a frailty.

python -m tests.validation.frailty_outputs [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, special

from tests.frailty import studies

SUBJECTS = 200


def true_survival(sd):
    """Return that of five years, from the first state, at x = 0."""
    nodes, weights = special.roots_hermitenorm(60)
    generator = np.zeros((3, 3))
    for (source, target), log in studies.MOVES.items():
        generator[source - 1, target - 1] = np.exp(log)
    generator -= np.diag(generator.sum(axis=1))
    dead = linalg.expm(5 * np.exp(sd * nodes)[:, None, None] * generator)[:, 0, 2]
    return 1 - weights @ dead / weights.sum()


def sample(sd, seed):
    data = studies.illness(SUBJECTS, seed, sd)
    results = studies.one_loading(data).fit()
    found = results.survival(0, 5, {"x": 0}, initial=1).summary_frame().iloc[0]
    row = {
        "covers": found["lower"] < true_survival(sd) < found["upper"],
        "has no interval": np.isnan(found["lower"]),
        "width": found["upper"] - found["lower"],
        "finds a frailty": results.compare_lr_test(studies.model(data, "x").fit())[1] < 0.05,
    }
    if sd:
        row["rejects Markov"] = results.check_markov().pvalue < 0.05
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for sd in (0, 0.8):
        rows = pd.DataFrame([sample(sd, seed) for seed in range(count)])
        print(sd, rows.astype(float).mean().round(3).to_dict(), rows["width"].max(), flush=True)
