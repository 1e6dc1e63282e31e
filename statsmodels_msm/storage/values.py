"""Arrays, functions and the other values in a layout, to and from built-in types.

A saved file then refers to no class of pandas, patsy, NumPy or this package's inside, and
outlives changes to any of them. Every tuple in it starts with a tag that says what it holds.
"""

import datetime
import importlib.util
import marshal
import sys
import types
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from statsmodels_msm.exceptions import DataError
from statsmodels_msm.specification.freezing import DEFINITION, Definition, definition_of
from statsmodels_msm.specification.libraries import public_name, recipe_for
from statsmodels_msm.storage import frames

MODULE = "module"
# How to rebuild each value that is saved as a tag and one part, from that part once decoded.
_READERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "set": set,
    "timestamp": pd.Timestamp,
    "duration": pd.Timedelta,
    "interval": lambda parts: pd.Interval(*parts),
    "frame": frames.frame_from_plain,
    "index": lambda plain: pd.Index(frames.column_from_plain(plain)),
    "column": lambda plain: frames.column_from_plain(plain).array,
    MODULE: importlib.import_module,
    "numpy": lambda name: getattr(np, name),
    "function": lambda parts: _function_from_plain(parts),
}
_TRANSFORMS = {
    name: getattr(patsy.builtins, name).__patsy_stateful_transform__
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


def encode(value: Any) -> Any:
    """Return the value itself, or a tuple that starts with a tag."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return value.item()
    if kind is np.ndarray and value.dtype != object:
        return "array", value.dtype.str, value.shape, value.tobytes()
    if kind in (tuple, set, frozenset):
        return "tuple" if kind is tuple else "set", [encode(item) for item in value]
    if kind is list:
        return [encode(item) for item in value]
    if kind is dict:
        pairs = [(encode(key), encode(item)) for key, item in value.items()]
        return dict(pairs) if all(type(key) is str for key in value) else ("pairs", pairs)
    if kind is np.ndarray:
        return "objects", value.shape, encode(value.ravel().tolist())
    package = kind.__module__.split(".")[0]
    if package in ("pandas", "numpy", "datetime") and (tagged := _timed_or_tabular(value)):
        return tagged
    if kind is types.ModuleType:
        return MODULE, value.__name__
    if definition := definition_of(value):
        return "function", encode(_function_to_plain(value, definition))
    for name, transform in _TRANSFORMS.items():
        if kind is transform:  # patsy's transforms refuse to be pickled
            return "transform", name, encode(vars(value))
    if callable(value) and (place := public_name(value)):  # pickle would name a private module
        return "public", *place
    if recipe := recipe_for(value):
        return "call", encode(list(recipe))
    return value


def _timed_or_tabular(value: Any) -> tuple[Any, ...] | None:
    if value is pd.NaT or value is pd.NA:
        return ("missing",)
    if isinstance(value, datetime.datetime | np.datetime64):
        return "timestamp", pd.Timestamp(value).isoformat()
    if isinstance(value, pd.Timedelta | np.timedelta64):
        return "duration", pd.Timedelta(value).isoformat()
    if isinstance(value, pd.Interval):
        return "interval", encode([value.left, value.right, value.closed])
    if isinstance(value, pd.Period):
        return "period", str(value), value.freqstr
    if isinstance(value, pd.DataFrame):
        return "frame", encode(frames.frame_to_plain(value))
    if isinstance(value, pd.Series):
        return "series", encode(frames.frame_to_plain(value.to_frame(0))), encode(value.name)
    if isinstance(value, pd.Index):
        return "index", encode(frames.column_to_plain(pd.Series(value.to_flat_index())))
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "column", encode(frames.column_to_plain(pd.Series(value)))
    return None


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if type(value) is list:
        return list(map(decode, value))
    if type(value) is dict:
        return {key: decode(item) for key, item in value.items()}
    if type(value) is not tuple:
        return value
    match value:
        case (str(tag), plain) if tag in _READERS:
            return _READERS[tag](decode(plain))
        case ("array", dtype, shape, data):
            return np.frombuffer(data, dtype).reshape(shape).copy()
        case ("list", plain) | ("record", _, plain):  # format 1 tagged these too
            return decode(plain)
        case ("dict", items):
            return {key: decode(item) for key, item in items}
        case ("pairs", items):
            return {decode(key): decode(item) for key, item in items}
        case ("objects", shape, items):
            return pd.Series(decode(items), dtype=object).to_numpy(copy=True).reshape(shape)
        case ("missing",):
            return None
        case ("period", text, frequency):
            return pd.Period(text, frequency)
        case ("series", plain, name):
            return frames.frame_from_plain(decode(plain))[0].rename(decode(name))
        case ("public", module, name):
            return attrgetter(name)(importlib.import_module(module))
        case ("call", recipe):
            function, arguments, keywords = decode(recipe)
            return function(*arguments, **keywords)
        case ("transform", name, state):
            transform = _TRANSFORMS[name]()
            transform.__dict__ = decode(state)
            return transform
    raise DataError("The saved data are damaged. Restore the file, or fit again.")


def _function_to_plain(function: types.FunctionType, definition: Definition) -> dict[str, Any]:
    """Lay out its source, or else its compiled code: not just its name, which another may take."""
    code = function.__code__
    parts: dict[str, Any] = {
        "text": definition.text,
        "name": "_function" if code.co_name == "<lambda>" else code.co_name,
        "names": definition.names,
        "defaults": function.__defaults__,
        "keyword_defaults": function.__kwdefaults__,
    }
    if definition.text is None:
        python = f"{sys.version_info.major}.{sys.version_info.minor}"
        parts |= {"code": marshal.dumps(code), "magic": importlib.util.MAGIC_NUMBER}
        parts |= {"python": python, "own_names": definition.own_names}
    return parts


def _function_from_plain(parts: dict[str, Any]) -> types.FunctionType:
    scope = {**parts["names"], "__name__": "__main__"}
    own_names = parts.get("own_names", ())
    if parts["text"] is not None:
        exec(parts["text"], scope)
        function = scope[parts["name"]]
    elif parts["magic"] == importlib.util.MAGIC_NUMBER:
        code = marshal.loads(parts["code"])
        cells = {name: types.CellType() for name in code.co_freevars}
        function = types.FunctionType(code, scope, None, None, tuple(cells.values()))
        scope.update(dict.fromkeys(own_names, function))
        for name in cells.keys() & scope.keys():
            cells[name].cell_contents = scope[name]
    else:
        raise DataError(
            f"The function {parts['name']}() of a formula had no source file, and was saved as "
            f"code for Python {parts['python']}. Open the file with that version."
        )
    function.__defaults__ = parts["defaults"]
    function.__kwdefaults__ = parts["keyword_defaults"]
    setattr(function, DEFINITION, Definition(parts["text"], parts["names"], own_names))
    return function
