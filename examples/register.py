"""Fit a simulated register from Parquet, on one machine and then on a local Dask cluster.

Needs the `dask` extra. Give the number of subjects, as in: python register.py 1000000
"""

import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from statsmodels_msm import MultiStateMarkov, datasets

DEATHS = ["1->5", "2->5", "3->5", "4->5"]


def write_register(folder, subjects, files=8):
    """Write the ageing cohort a file at a time, so that it is never in memory at once."""
    for at in range(files):
        first, last = (subjects * edge // files for edge in (at, at + 1))
        rows = datasets.load_ageing(last - first, rng=at)
        rows["id"] += first
        rows.to_parquet(Path(folder) / f"part{at:04}.parquet", index=False)


def fit(data):
    """Fit ten Gompertz hazards. The call is the same for a pandas table and for a Dask one."""
    model = MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions=["1<->2", "2<->3", "3<->4", *DEATHS],
        covariates="gompertz(t) + sex",
        shared={"sex": DEATHS, "gompertz(t)": DEATHS},
        death=5,
        grid="continuous",
    )
    return model.fit()


def timed(where, read, folder):
    """Go from the files to a summary, and say how long that took."""
    began = time.perf_counter()
    results = fit(read(folder))
    results.summary()
    print(f"{where}: {time.perf_counter() - began:.1f} s, log-likelihood {results.llf:,.2f}")
    return results


if __name__ == "__main__":  # the workers import this file
    with tempfile.TemporaryDirectory() as folder:
        write_register(folder, int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
        alone = timed("One machine", pd.read_parquet, folder)
        place = {"host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster, Client(cluster):
            shared = timed("Two workers", dd.read_parquet, folder)

    # Summaries, predictions and saving need neither the files nor the cluster.
    gap = ((shared.params - alone.params) / alone.bse).abs().max()
    print(f"The estimates differ by at most {gap:.4f} standard errors.", end="\n\n")
    print(shared.summary(), end="\n\n")
    print("Ten-year probabilities for a woman of 65:")
    print(shared.predict(start=16, end=26, exog={"sex": 0}).round(3))
