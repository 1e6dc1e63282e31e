"""Show that a change alters no result: `pins write FILE` before it, and `pins check FILE` after.

The fits are the crossed tests', and some that take the routes of large samples and many starts.
A third argument chooses some of them by a pattern.
"""

import difflib
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np

from statsmodels_msm import MultiStateMarkov, datasets
from tests.crossed.options import Telling, covering_cases
from tests.crossed.test_invariants import ALL

TOLERANCE = 1e-4  # rounding moves a fit within its own tolerance, and test statistics by more


def estimates(results):
    return {
        "params": results.params,
        "bse": results.bse,
        "criteria": [results.llf, results.aic, results.bic],
        "optima": results.optima.select_dtypes("number"),
        "summary": results.summary().as_text(),
        "diagnose": results.diagnose().to_string(),
    }


def crossed(case):
    told = Telling(tuple(case.items()))
    results = told.fit()
    found = estimates(results)
    for kind in ALL:
        found |= {f"{kind.__name__}: {name}": one for name, one in kind(results, told).items()}
    return found


def ageing(n, formula, grid="observed", **options):
    data = datasets.load_ageing(n)
    data["centre"] = data["id"] % 17
    moves = dict.fromkeys(["1<->2", "2<->3", "3<->4", "1->5", "2->5", "3->5", "4->5"], "t + sex")
    moves |= {"1<->2": formula, "4->5": formula}
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=moves, death=5, grid=grid
    )
    results = model.fit(**options)
    found = estimates(results) | {"hessian": model.hessian(results.params)}
    found["scores"] = model.score_obs(results.params)[:50]
    found["bootstrap"] = results.bootstrap(3).params.drop(columns=results.unidentified)
    found["new"] = results.loglike_new(data.head(300).assign(centre=data["id"] % 23))
    return found


def studies():
    for at, case in enumerate(covering_cases()):
        yield f"crossed {at}", lambda case=case: crossed(case)
    spline, centres = "pspline(t, k=6)", "pspline(t, k=5) + random(centre)"
    yield "large", lambda: ageing(20_000, "t + educ")
    yield "large starts", lambda: ageing(6_000, "t", starts=3)
    yield "splines", lambda: ageing(1_000, spline, "continuous")
    yield "grid", lambda: ageing(600, spline, smoothing_grid=[1, 100])
    yield "bfgs", lambda: ageing(400, "t", method="bfgs", start_params={"1->2:t": 0.01})
    yield "centres", lambda: ageing(2_000, centres, cov_type="robust")
    yield "centres by aic", lambda: ageing(2_000, centres, smoothing="aic")
    yield "empty", lambda: ageing(40, "t + educ")


def outputs(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = study()
    found["warnings"] = "\n".join(sorted({str(one.message) for one in caught}))
    return {k: v if isinstance(v, str) else np.asarray(v, float) for k, v in found.items()}


def change(before, now):
    """Describe a difference beyond rounding, or return nothing."""
    if isinstance(before, str):
        lines = difflib.ndiff(before.splitlines(), now.splitlines())
        return "".join(f"\n{line[:160]}" for line in lines if line[0] in "+-")[:700]
    if before.shape != now.shape or (np.isnan(before) != np.isnan(now)).any():
        return "another shape, or other gaps"
    with np.errstate(invalid="ignore"):
        largest = np.nanmax(np.abs(now - before) / (1 + np.abs(before)), initial=0)
    return f"by {largest:.1g}" if largest > TOLERANCE else ""


def main(action, file, chosen=""):
    found = {name: outputs(study) for name, study in studies() if re.search(chosen, name)}
    if action == "write":
        Path(file).write_bytes(pickle.dumps(found))
        return 0
    pinned = pickle.loads(Path(file).read_bytes())
    changes = {
        f"{study}, {name}": change(before, own[name])
        for study, own in found.items()
        for name, before in pinned[study].items()
    }
    changed = [f"{name}: {how}" for name, how in changes.items() if how]
    print(*changed, f"{len(changed)} of {len(changes)} outputs have changed.", sep="\n")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
