"""What we are timed against: R's msm and mgcv, and batched eigendecomposition in NumPy."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def has_r():
    probe = ["Rscript", "-e", "library(msm); library(mgcv)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def run_script(name, data, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_name(name)), *arguments, str(path)]
        return subprocess.run(command, capture_output=True, text=True)


def run_bam(data):
    """Return seconds and a description, for a table of exactly timed rows."""
    after = data.groupby("id")[["t", "state"]].shift(-1)
    stays = data[["dissub", "age", "drmatch", "tcd"]].assign(
        start=data["t"], stop=after["t"], to=after["state"], **{"from": data["state"]}
    )
    return run_mgcv("bam.R", stays.dropna())


def run_mgcv(script, data):
    done = run_script(script, data)
    if done.returncode:
        return np.nan, f"mgcv failed: {done.stderr.strip()}"
    seconds, edf, version = done.stdout.split()[-3:]
    return float(seconds), f"mgcv {version}: {float(seconds):.2f} s, edf {float(edf):.1f}"


def run_msm(function, data):
    """Return seconds, and a description with memory and -2 log-likelihood."""
    done = run_script("msm.R", data, function)
    if done.returncode:
        return np.nan, f"msm failed: {done.stderr.strip()}"
    seconds, peak, deviance, code, version = done.stdout.split()[-5:]
    state = "" if code == "0" else ", NOT CONVERGED"
    text = (
        f"msm {version}: {float(seconds):.1f} s, {float(peak):.0f} MiB, -2ll {float(deviance):.2f}"
    )
    return float(seconds), text + state


def eigen_pass(model, params, data):
    """Return a function for the paper's route to the likelihood and its gradient.

    It is for the five-state model, and takes the gradient for all rates at once.
    """
    rows = np.flatnonzero(data["id"].to_numpy()[1:] == data["id"].to_numpy()[:-1])
    length, state = np.diff(data["t"])[rows], data["state"].to_numpy() - 1
    design = np.column_stack([np.ones(len(rows)), data[["t", "sex", "educ"]].to_numpy()[rows]])
    terms = ["Intercept", "t", "sex", "educ"]
    table = np.array([[params.get(f"{m}:{term}", 0) for m in model.transitions] for term in terms])
    source, target = np.array([(int(m[0]) - 1, int(m[3]) - 1) for m in model.transitions]).T
    every, died, diagonal = np.arange(len(rows)), state[rows + 1] == 4, np.arange(5)

    def run():
        rates = np.exp(design @ table)
        q = np.zeros((len(rows), 5, 5))
        q[:, source, target] = rates
        end = np.where(died[:, None], q[:, :, 4], np.eye(5)[state[rows + 1]])
        q[:, diagonal, diagonal] = -q.sum(axis=2)
        values, vectors = np.linalg.eig(q * length[:, None, None])
        inverse, grown = np.linalg.inv(vectors), np.exp(values)
        left, right = vectors[every, state[rows]], np.einsum("nls,ns->nl", inverse, end)
        reached = np.einsum("nl,nls->ns", left * grown, inverse).real
        likelihood = np.sum(reached * end, axis=1)
        gaps = values[:, :, None] - values[:, None, :] + np.eye(5)
        middle = (grown[:, :, None] - grown[:, None, :]) / gaps + np.eye(5) * grown[:, None, :]
        middle *= left[:, :, None] * right[:, None, :]
        by_q = (inverse.transpose(0, 2, 1) @ middle @ vectors.transpose(0, 2, 1)).real
        by_rate = (by_q[:, source, target] - by_q[:, source, source]) * length[:, None]
        by_rate += died[:, None] * (target == 4) * reached[:, source]
        return np.log(likelihood).sum(), design.T @ (by_rate * rates / likelihood[:, None])

    return run
