"""Replicate weights."""

import time

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from statsmodels_msm import Survey
from statsmodels_msm.datasets import load_ageing
from tests.benchmarks import workloads
from tests.benchmarks.timing import fitter, relative


def replicates(_):
    data = load_ageing(10_000).eval("w = 1 + id % 5").eval("stratum = id % 40")
    data["unit"] = data["id"] // 40 % 2
    signs = hadamard(128)[:80, 1 + data["stratum"]] * np.where(data["unit"], 1, -1)
    columns = pd.DataFrame((1 + 0.7 * signs.T) * data[["w"]].to_numpy()).add_prefix("r")
    data = data.join(columns.set_axis(data.index))
    designs = Survey(replicates=list(columns), scale=1 / (80 * 0.7**2)), Survey("stratum", "unit")
    fay, linearised, plain = (
        fitter(data, workloads.five_states(weights="w", survey=own)) for own in (*designs, None)
    )
    work = "80 replicates of 10,000 subjects, in"
    relative(f"{work} linearised fits", 30, fay, linearised, 3, time.process_time)
    relative(f"{work} fits with no design", "none", fay, plain, 3, time.process_time)
