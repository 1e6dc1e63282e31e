"""Arrays, functions and the other values in a layout, to and from built-in types.

A saved file then refers to no class of pandas, patsy, NumPy or this package's inside, and
outlives changes to any of them. Every tuple in it starts with a tag that says what it holds.
"""

import importlib
import types
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from statsmodels_msm.exceptions import DataError
from statsmodels_msm.storage.functions import FunctionSource, source_of

_FUNCTION_KEYS = ("text", "name", "names", "defaults", "keyword_defaults")
_TRANSFORMS = {
    name: getattr(patsy.builtins, name).__patsy_stateful_transform__
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


def encode(value: Any) -> Any:
    """Return the value itself, or a tuple that starts with a tag."""
    kind = type(value)
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return value.item()
    if kind is np.ndarray and value.dtype != object:
        return "array", value.dtype.str, value.shape, value.tobytes()
    if kind is tuple:
        return "tuple", [encode(item) for item in value]
    if kind is list:
        return [encode(item) for item in value]
    if kind is dict:
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, pd.Timestamp | np.datetime64):
        return pd.Timestamp(value).to_pydatetime(warn=False)
    if kind is types.ModuleType:
        return "module", value.__name__
    if kind is types.FunctionType and (source := source_of(value)):
        return "function", encode({key: getattr(source, key) for key in _FUNCTION_KEYS})
    if isinstance(value, np.ufunc) and vars(np).get(value.__name__) == value:
        return ("numpy", value.__name__)  # pickle would name a private module
    for name, transform in _TRANSFORMS.items():
        if kind is transform:  # patsy's transforms refuse to be pickled
            return "transform", name, encode(vars(value))
    return value


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if type(value) is list:
        return list(map(decode, value))
    if type(value) is dict:
        return {key: decode(item) for key, item in value.items()}
    if type(value) is not tuple:
        return value
    match value:
        case ("array", dtype, shape, data):
            return np.frombuffer(data, dtype).reshape(shape).copy()
        case ("tuple", items):
            return tuple(map(decode, items))
        case ("list", plain) | ("record", _, plain):  # format 1 tagged these too
            return decode(plain)
        case ("dict", items):
            return {key: decode(item) for key, item in items}
        case ("module", name):
            return importlib.import_module(name)
        case ("numpy", name):
            return getattr(np, name)
        case ("function", source):
            return FunctionSource(*map(decode(source).get, _FUNCTION_KEYS)).build()
        case ("transform", name, state):
            transform = _TRANSFORMS[name]()
            transform.__dict__ = decode(state)
            return transform
    raise DataError("The saved data are damaged. Restore the file, or fit again.")
