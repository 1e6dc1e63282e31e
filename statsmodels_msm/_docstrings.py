"""Numpydoc docstrings that share the descriptions of common parameters."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_HEADING = re.compile(r"\n*^(\w+)\n-+\n", re.MULTILINE)
_ORDER = ("Parameters", "Returns", "Notes", "Examples")


def _sections(text: str) -> tuple[str, dict[str, str]]:
    summary, *parts = _HEADING.split(inspect.cleandoc(text))
    return summary, dict(zip(parts[::2], parts[1::2], strict=True))


def completed(function: Function, shared: str) -> Function:
    """Fill in a docstring from a `shared` one, which describes the parameters that it does not.

    That also gives its Returns, if it has none, and the first lines of any Examples.
    """
    summary, own = _sections(function.__doc__ or "")
    common = _sections(shared)[1]
    entries = re.split(r"\n(?=\w)", f"{common['Parameters']}\n{own.get('Parameters', '')}".strip())
    described = {entry.split()[0]: entry for entry in entries}
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    own["Parameters"] = "\n".join(described[name] for name in names if name in described)
    if "Returns" in common:
        own.setdefault("Returns", common["Returns"])
    if "Examples" in own:
        own["Examples"] = f"{common['Examples']}\n{own['Examples']}"
    sections = (f"{name}\n{'-' * len(name)}\n{own[name]}" for name in sorted(own, key=_ORDER.index))
    function.__doc__ = "\n\n".join([summary, *sections])
    return function
