"""Whether intervals cover, when the time of entry to a clocked state is integrated out.

python -m tests.validation.stays [replicates]

It prints a Markdown table of docs/validation.md. The histories are simulated event by event,
without the package.
"""

import sys

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov
from tests.stays import visits

# Each Weibull's log rate, shape and effect of x.
LAWS = {(1, 2): (-1.8, 1.3, 0.5), (1, 3): (-3.0, 1, 0), (2, 3): (-1.0, 0.7, 0.4)}
FORMULAS = {"1->2": "weibull(t) + x", "1->3": "1", "2->3": "weibull(u) + x"}
TRUTH = pd.Series(
    {
        "1->2:Intercept": -1.8 + np.log(1.3),
        "1->2:weibull(t)": 0.3,
        "1->2:x": 0.5,
        "1->3:Intercept": -3.0,
        "2->3:Intercept": -1.0 + np.log(0.7),
        "2->3:weibull(u)": -0.3,
        "2->3:x": 0.4,
    }
)


def replicate(seed):
    """Fit 500 subjects with up to six visits, a tenth of them censored, and dated deaths."""
    data = visits.study(LAWS, 500, seed, visits=6, hidden=0.1)
    options = {"stay": "u", "death": 3, "censored": visits.HIDDEN, "grid": "continuous"}
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=FORMULAS, **options
    )
    results = model.fit()
    miss = results.params - TRUTH
    covered = miss.abs() < 1.96 * results.bse
    return pd.DataFrame({"bias": miss, "covered": covered * 1, "converged": results.converged * 1})


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 800
    means = sum(map(replicate, range(count))) / count
    print("| parameter | truth | bias | coverage |\n|---|---|---|---|")
    for name, (bias, covered, _) in means.iterrows():
        print(f"| `{name}` | {TRUTH[name]:.2f} | {bias:.3f} | {covered:.1%} |")
    print(f"\n{means['converged'].min():.1%} of {count} fits converged.")
