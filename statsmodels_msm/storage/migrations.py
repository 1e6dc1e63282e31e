"""From the layout of each older format to the next. These see plain data alone."""

from typing import Any

import numpy as np


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 was spelt in the fields of the classes of its day, and had only P-splines."""
    if "fit" in state:
        state["fit"] |= {"survey": state["fit"]["clusters"] > 0, "weight_scale": 1.0}
        state["fit"]["optima"] = np.empty((0, 2 + len(state["fit"]["params"])))
        state["fit"]["smoothing"] |= {"spreads": (), "variances": [], "supports": ()}
        state["fit"]["prior"] = {"params": np.empty(0, int), "mean": np.empty(0), "sd": np.empty(0)}
        return {**state, "groups": None, "observed_errors": None, "grid_note": "", "use_t": False}
    spec = state["study"]
    design = spec["design"]
    for factor in design["factors"]:
        factor["probe"] = None
        if factor["basis"]:
            factor["basis"] |= {"type": "pspline", "knots": None}
    design["covariates"] = design["kinds"]
    spec["graph"] = {**design["graph"], "phases": ()}
    for kind in design["covariates"].values():
        kind["text"] = False
    spec["parameters"]["effect"] = np.full(len(design["names"]), -1)
    spec["roles"] |= {"undated_deaths": False, "true_state": None}  # as its fit took them
    spec["codes"] |= {"errors": (), "veiled": ()}
    design |= {"records": (), "record_covariates": {}}
    spec["recording"] = {"sources": [], "fixed_initial": None, "typical": np.empty(0)}
    counts = {**state["facts"], "notes": ()}
    return {"specification": spec, "counts": counts, "table": state["table"]}


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 did not summarise its sample, and its fits left out more rows."""
    if "fit" in state:
        state["sample"] = None
        state["posterior"] = None
        state["fit"]["by_design"] = None
        state["fit"]["by_lambdas"] = np.empty(0)
        smoothing = state["fit"]["smoothing"]
        state["fit"]["integration_cost"] = np.nan if smoothing["variances"] else 0.0
        if smoothing["variances"]:  # the path's AIC left the effects in, and cannot be mended
            smoothing["path"] = smoothing["path"].copy()
            smoothing["path"][:, len(smoothing["lambdas"])] = np.nan
    else:
        state["specification"]["roles"] |= {"seen_once": False, "every_covariate": True}
        spec = state["specification"]
        spec["roles"] |= {"stay": None, "stay_first": None}
        spec["design"] |= {"stay": None, "known_column": None, "frailty": None}
        spec["graph"] |= {"background": (), "dated": (), "prompting": ()}
        spec["longest_stays"] = ()
        spec["roles"] |= {"survey": None, "census": None}
        state["psu"] = None
        for factor in spec["design"]["factors"]:
            factor["typical"] = None
        state["counts"]["digest"] = None
        state["counts"]["schemes"] = np.pad(state["counts"]["schemes"], ((0, 0), (0, 1)))
        pairs = state["counts"]["pairs"]
        size = len(state["specification"]["graph"]["states"])
        censored = pairs[size:].any() or pairs[:, size:].any()
        state["counts"]["moves"] = None if censored else pairs[:size, :size]
        state["counts"]["doubtful"] = None
    return state


MIGRATIONS = {1: _from_format_1, 2: _from_format_2}
