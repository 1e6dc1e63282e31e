"""Show that a change alters no result: `pins write FILE` before it, and `pins check FILE` after.

The fits are the crossed tests', and some that take the routes of large samples and many starts.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

from statsmodels_msm import MultiStateMarkov, datasets
from tests.crossed.options import Telling, covering_cases
from tests.crossed.test_invariants import ALL

TOLERANCE = 1e-7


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
    found["bootstrap"] = results.bootstrap(3).params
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
    yield "centres", lambda: ageing(800, centres, cov_type="robust")
    yield "centres by aic", lambda: ageing(800, centres, smoothing="aic")
    yield "empty", lambda: ageing(40, "t + educ")


def outputs(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = study()
    found["warnings"] = "\n".join(sorted({str(one.message) for one in caught}))
    return {k: v if isinstance(v, str) else np.asarray(v, float) for k, v in found.items()}


def agree(one, other):
    if isinstance(one, str):
        return one == other
    return one.shape == other.shape and np.allclose(one, other, *[TOLERANCE] * 2, equal_nan=True)


def main(action, file):
    found = {name: outputs(study) for name, study in studies()}
    if action == "write":
        Path(file).write_bytes(pickle.dumps(found))
        return 0
    pinned = pickle.loads(Path(file).read_bytes())
    changed = [
        (study, name)
        for study, own in pinned.items()
        for name in own
        if not agree(own[name], found[study][name])
    ]
    for study, name in changed:
        print(f"{study}, {name}:\n{pinned[study][name]}\nis now\n{found[study][name]}"[:600])
    print(f"{len(changed)} of {sum(map(len, pinned.values()))} outputs have changed.")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
