"""The recommended fit at the size of a register, each in a process of its own.

MSM_BASELINE may name the Python of an environment with an earlier release and pyarrow.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from statsmodels_msm.datasets import load_ageing
from tests.benchmarks import workloads
from tests.benchmarks.timing import report

SCRIPT = Path(__file__).with_name("report_of.py")


@contextmanager
def in_parquet(tables):
    with tempfile.TemporaryDirectory() as folder:
        for at, table in enumerate(tables):
            table.to_parquet(f"{folder}/{at:03}.parquet", index=False)
        yield folder


def cohort(n):
    parts = (load_ageing(100_000, seed) for seed in range(n // 100_000))
    return in_parquet(part.assign(id=part["id"] + 100_000 * at) for at, part in enumerate(parts))


def measured(folder, work, *workers, python=None, repeats=3):
    """Return the run whose total is the median."""
    own = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [python or sys.executable, SCRIPT, folder, work, *workers]
    options = {"env": own if python else None, "stdout": subprocess.PIPE, "check": True}
    runs = [json.loads(subprocess.run(command, **options).stdout) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["total"])[repeats // 2]


def line(name, run):
    stages = ", ".join(f"{stage} {run[stage]:.3g} s" for stage in ("build", "fit", "summary"))
    return f"{name}: {stages}; {run['GiB']:.2f} GiB; llf {run['llf']:.4f}"


def against_baseline(folder, work, target):
    now = measured(folder, work)
    if python := os.environ.get("MSM_BASELINE"):
        old = measured(folder, work, python=python, repeats=1)
        ratio = old["total"] / now["total"]
        report(f"{work}, times faster", ratio, target, line("now", now), line("baseline", old))
    else:
        print(line(work, now))
    return now


def register(_):
    with cohort(100_000) as small, cohort(1_000_000) as large:
        for work, target, most in (("Gompertz", 4, 2), ("ten splines", 5, 3)):
            unit = against_baseline(small, work, target)
            run = measured(large, work)
            title = f"{work}, 1,000,000 subjects, times 100,000"
            ratio = run["total"] / unit["total"]
            report(title, ratio, f"at most 11, and {most} GiB", line("now", run))


def monthly(_):
    with in_parquet([workloads.loans()]) as folder:
        against_baseline(folder, "constant, by score", "none")
        against_baseline(folder, "splines, by score", 5)
        against_baseline(folder, "splines, by grade", "none")


def cluster(_):
    with cohort(1_000_000) as folder:
        for work in ("Gompertz", "ten splines"):
            alone, shared = measured(folder, work), measured(folder, work, "2")
            title = f"{work}, 1,000,000 subjects, on two workers, times one machine"
            lines = line("one machine", alone), line("cluster, and its client's memory", shared)
            report(title, shared["total"] / alone["total"], "at most 1.5", *lines)


def five_million(_):
    with cohort(5_000_000) as folder:
        print(
            line("5,000,000 subjects on two workers", measured(folder, "Gompertz", "2", repeats=1))
        )
