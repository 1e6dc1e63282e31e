"""Reading one table whole and in parts, and holding the two readings to each other."""

import ast
import dataclasses
import re
import types
from itertools import pairwise

import numpy as np
import pandas as pd

from statsmodels_msm._messages import withheld
from statsmodels_msm.data.learning import Request, column_names, learn_specification
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.data.partitions import read_tables
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.options import Roles, read_formula
from statsmodels_msm.specification.stay import read_stay
from tests import studies

BY_ROW = ("time", "code", "scheme", "opens", "certain", "entering")


def cut(frame, *places):
    """Return a frame as local parts, cut before these rows."""
    edges = [0, *places, len(frame)]
    return Parts([frame.iloc[start:end] for start, end in pairwise(edges)])


def read(data, formula="state ~ t", names=None, **options):
    """Read a table as `from_formula` would. `names` are the caller's variables."""
    tables = read_tables(data, options.pop("subject", "id"))
    state, time = read_formula(formula, column_names(tables), "outcomes" in options)
    usual = {"observation": "panel", "weights": None, "missing": "raise"}
    usual |= {"time_unit": None, "time_origin": None}
    given = [options.pop(name, default) for name, default in usual.items()]
    roles = Roles(state, time, "id", *given, true_state=options.pop("true_state", None))
    clock, spent = read_stay(options.pop("stay", None), column_names(tables))
    roles = dataclasses.replace(roles, stay=clock, stay_first=spent)
    process = dict.fromkeys(["covariates", "censored", "shared", "constraints"])
    process |= {"transitions": studies.FORMULAS, "death": 3, "grid": "observed"}
    return reading(tables, roles, Request(**process | options, caller=names or {}))


def reading(tables, roles, request):
    """Return all that is read and said, or the error."""
    with withheld(Warning) as warnings:
        try:
            spec, panels = learn_specification(tables, roles, request)
        except ValueError as error:
            return {"error": f"{type(error).__name__}: {error}"}
    counts = dataclasses.replace(PanelCounts.of(panels, spec.observation), fingerprint="")
    each = panels.apply(lambda panel: panel)
    found = {name: np.concatenate([getattr(one, name) for one in each]) for name in BY_ROW}
    found["weights"] = np.concatenate([one.weights for one in each])
    found["ids"] = [subject for one in each for subject in one.ids]
    for group, names in (
        ("columns", each[0].types),
        ("emission_columns", each[0].emission_columns),
    ):
        found[group] = {n: np.concatenate([getattr(one, group)[n] for one in each]) for n in names}
    said = {"warnings": sorted(message for message, _ in warnings), "lines": list(counts.report)}
    return {"spec": spec, "counts": counts, **said, **found}


def assert_same(one, other, where="reading"):
    """Compare all that two objects hold, numbers but for rounding."""
    if isinstance(one, dict):
        assert set(one) == set(other), f"{where}: {one.get('error')} / {other.get('error')}"
        for key in one:
            assert_same(one[key], other[key], f"{where}.{key}")
    elif isinstance(one, list | tuple):
        assert len(one) == len(other), f"{where}: {one} / {other}"
        for at, pair in enumerate(zip(one, other, strict=True)):
            assert_same(*pair, f"{where}[{at}]")
    elif isinstance(one, float | np.ndarray) and np.asarray(one).dtype.kind == "f":
        np.testing.assert_allclose(one, other, rtol=1e-11, atol=1e-13, err_msg=where, strict=True)
    elif isinstance(one, np.ndarray | pd.Series):
        np.testing.assert_array_equal(one, other, err_msg=where)
    elif dataclasses.is_dataclass(one):
        fields = [field.name for field in dataclasses.fields(one)]
        assert_same(*({name: getattr(own, name) for name in fields} for own in (one, other)), where)
    elif hasattr(one, "memorize_chunk"):
        assert_same(vars(one), vars(other), where)
    elif not (callable(one) or isinstance(one, types.ModuleType | ast.AST)):
        assert one == other, f"{where}: {one!r} / {other!r}"


def without_examples(found):
    """Leave out which rows an error shows: for rows that were moved, others may come first."""
    return {"error": re.sub(r"\n  .*", "", found["error"])} if "error" in found else found
