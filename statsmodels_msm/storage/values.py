"""Records to and from built-in types.

A saved file then refers to no class of pandas, patsy, NumPy or this package's inside,
and outlives changes to any of them. A record's name and field names *are* the
format: to change one, raise FORMAT and add a step to `_MIGRATIONS`.
"""

import dataclasses
import importlib
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from statsmodels_msm.exceptions import DataError
from statsmodels_msm.fitting.record import Facts, Finding, Fit, Smoothing
from statsmodels_msm.specification.design import Design, Term
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.kinds import Kind
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.parameters import ParameterMap, Smooth
from statsmodels_msm.specification.study import Study
from statsmodels_msm.specification.terms import SplineBasis
from statsmodels_msm.storage.functions import FunctionSource, source_of

FORMAT = 1
# From each older format to the next, on the encoded state.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Codes, Design, Expression, Factor, Facts, Finding, Fit, FunctionSource, Graph),
        *(Kind, ParameterMap, Roles, Smooth, Smoothing, SplineBasis, Study, Term),
    )
}
_TRANSFORMS = {
    name: getattr(patsy.builtins, name).__patsy_stateful_transform__
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


def pack(**parts: Any) -> dict[str, Any]:
    """Return the state of an object, under the current format."""
    return {"format": FORMAT, **{name: _encode(part) for name, part in parts.items()}}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    """Return the parts of a state of this format or an older one."""
    version = state["format"]
    if version > FORMAT:
        raise DataError(
            f"This was saved in format version {version}, by a newer statsmodels_msm; this "
            f"release reads up to version {FORMAT}. Upgrade the package to open it."
        )
    for older in range(version, FORMAT):
        state = _MIGRATIONS[older](state)
    return {name: _decode(part) for name, part in state.items() if name != "format"}


def _encode(value: Any) -> Any:
    """Return the value itself, or a tuple that starts with a tag."""
    kind = type(value)
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return value.item()
    if kind is np.ndarray and value.dtype != object:
        return "array", value.dtype.str, value.shape, value.tobytes()
    if kind in (tuple, list):
        return kind.__name__, [_encode(item) for item in value]
    if kind is dict:
        return "dict", [(key, _encode(item)) for key, item in value.items()]
    if _RECORDS.get(kind.__name__) is kind:
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return "record", kind.__name__, fields
    if isinstance(value, pd.Timestamp | np.datetime64):
        return pd.Timestamp(value).to_pydatetime(warn=False)
    if kind is types.ModuleType:
        return "module", value.__name__
    if kind is types.FunctionType and (source := source_of(value)):
        return "function", _encode(source)
    if isinstance(value, np.ufunc) and vars(np).get(value.__name__) == value:
        return ("numpy", value.__name__)  # pickle would name a private module
    for name, transform in _TRANSFORMS.items():
        if kind is transform:  # patsy's transforms refuse to be pickled
            return "transform", name, _encode(vars(value))
    return value


def _decode(value: Any) -> Any:
    if type(value) is not tuple:
        return value
    match value:
        case ("array", dtype, shape, data):
            return np.frombuffer(data, dtype).reshape(shape).copy()
        case ("tuple", items):
            return tuple(map(_decode, items))
        case ("list", items):
            return list(map(_decode, items))
        case ("dict", items):
            return {key: _decode(item) for key, item in items}
        case ("record", name, fields):
            return _RECORDS[name](**{key: _decode(item) for key, item in fields.items()})
        case ("module", name):
            return importlib.import_module(name)
        case ("numpy", name):
            return getattr(np, name)
        case ("function", source):
            return _decode(source).build()
        case ("transform", name, state):
            transform = _TRANSFORMS[name]()
            transform.__dict__ = _decode(state)
            return transform
    raise DataError("The saved data are damaged. Restore the file, or fit again.")
