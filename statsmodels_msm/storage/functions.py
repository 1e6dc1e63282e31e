"""A user's functions, to and from plain data. None is saved by its name, which another may take."""

import importlib.util
import marshal
import sys
import types
from typing import Any

from statsmodels_msm.exceptions import DataError
from statsmodels_msm.specification.freezing import Definition, assemble, define


def function_to_plain(function: types.FunctionType, definition: Definition) -> dict[str, Any]:
    """Lay out a frozen function: its source or, failing that, its compiled code."""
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


def function_from_plain(parts: dict[str, Any]) -> types.FunctionType:
    """Make the function again."""
    if parts["text"] is not None:
        function = define(parts["text"], parts["name"], parts["names"])
    elif parts["magic"] == importlib.util.MAGIC_NUMBER:
        function = assemble(marshal.loads(parts["code"]), parts["names"], parts["own_names"])
    else:
        raise DataError(
            f"The function {parts['name']}() of a formula had no source file, and was saved as "
            f"code for Python {parts['python']}. Open the file with that version."
        )
    function.__defaults__ = parts["defaults"]
    function.__kwdefaults__ = parts["keyword_defaults"]
    return function
