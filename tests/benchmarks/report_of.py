"""Time one fit from table to printed summary, with whichever release this Python has.

python report_of.py TABLE.parquet WORK [WORKERS]

It imports nothing else of the tests, so that an earlier release's Python can run it.
"""

import json
import resource
import sys
import time

import pandas as pd

from statsmodels_msm import MultiStateMarkov

AGEING = {"transitions": ["1<->2", "2<->3", "3<->4", "1->5", "2->5", "3->5", "4->5"], "death": 5}
LOANS = {"transitions": ["0<->1", "1<->2", "2<->3", "2->0", "3->0", "3->4", "0->5", "1->5", "2->5"]}
REML = {"smoothing": "reml"}
WORK = {
    "Gompertz": (AGEING, "gompertz(t) + sex", {}),
    "ten splines": (AGEING, "pspline(t) + sex", REML),
    "constant, by score": (LOANS, "score", {}),
    "splines, by score": (LOANS, "pspline(t) + score", REML),
    "splines, by grade": (LOANS, "pspline(t) + C(grade)", REML),
}


def report_of(data, work):
    arguments, covariates, options = WORK[work]
    marks = [time.perf_counter()]
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", covariates=covariates, grid="continuous", **arguments
    )
    marks.append(time.perf_counter())
    results = model.fit(**options)
    marks.append(time.perf_counter())
    str(results.summary())
    marks.append(time.perf_counter())
    unit = 2**30 if sys.platform == "darwin" else 2**20
    stages = ("build", "fit", "summary")
    return {
        **{stage: marks[at + 1] - marks[at] for at, stage in enumerate(stages)},
        "total": marks[-1] - marks[0],
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit,
        "llf": results.llf if results.converged else float("nan"),
    }


def on_cluster(path, work, workers):
    import dask.dataframe
    from distributed import Client

    place = {"host": "127.0.0.1", "dashboard_address": None}
    place["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # or else one fixed port
    with Client(n_workers=workers, threads_per_worker=1, **place) as client:
        client.run(__import__, "statsmodels_msm")
        return report_of(dask.dataframe.read_parquet(path), work)


if __name__ == "__main__":
    path, work, *workers = sys.argv[1:]
    if workers:
        print(json.dumps(on_cluster(path, work, int(workers[0]))))
    else:
        print(json.dumps(report_of(pd.read_parquet(path), work)))
