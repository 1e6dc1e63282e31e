"""Whether the intervals of a fit with a frailty cover.

python -m tests.validation.frailty_sd [replicates]

It prints a Markdown table of docs/validation.md. The histories are simulated event by event,
without the package.
"""

import sys

import numpy as np

from tests.frailty import studies

SUBJECTS = 300
# The subjects in a level, whether every move is seen, and the sd.
DESIGNS = [(1, False, 0.8), (3, True, 0.5), (1, False, 1.5), (1, False, 0.0)]


def replicate(seed, size, exact, sd):
    """Return the estimate of the sd, and whether its interval and two others cover."""
    data = studies.illness(SUBJECTS, seed, sd, size, exact)
    results = studies.one_loading(data, "family", observation="exact" if exact else "panel").fit()
    found, lower, upper = results.variance_components().iloc[0][["sd", "lower", "upper"]]
    limits = results.conf_int().loc[["1->2:Intercept", "1->2:x"]]
    truth = [studies.MOVES[1, 2], 0.3]
    others = (limits[0] < truth) & (truth < limits[1])
    return found, lower <= sd <= upper, *others, results.converged


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print("| data | level size | true sd | mean sd | covered: sd | intercept | x | converged |")
    print("|---" * 8 + "|")
    for size, exact, sd in DESIGNS:
        mean, *shares = np.mean([replicate(seed, size, exact, sd) for seed in range(count)], axis=0)
        cells = ["exact" if exact else "panel", size, sd, f"{mean:.2f}"]
        cells += [f"{100 * share:.1f}" for share in shares]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
