"""Outside fits on real data, found through MSM_REFERENCE_DIR. They are not in the repository."""

import json
import os
from functools import cache
from pathlib import Path

import pandas as pd

from statsmodels_msm import MultiStateMarkov


@cache
def locate():
    """Return the folder that holds `reference/` and `data/`, or None."""
    given = os.environ.get("MSM_REFERENCE_DIR")
    if not given:
        return None
    folder = Path(given)
    return folder.parent if (folder / "cases.json").exists() else folder


@cache
def cases():
    return json.loads((locate() / "reference" / "cases.json").read_text())


@cache
def hidden_cases():
    return json.loads((locate() / "reference" / "hidden.json").read_text())


def case(name):
    return cases()[name] if name in cases() else hidden_cases()[name]


def table(name):
    return pd.read_csv(locate() / "data" / case(name)["data"])


def arguments(name):
    found = dict(case(name)["model"])
    if "censored" in found:
        found["censored"] = {int(code): states for code, states in found["censored"].items()}
    return found


def model(name):
    return MultiStateMarkov.from_formula(case(name)["formula"], table(name), **arguments(name))
