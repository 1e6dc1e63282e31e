"""Keeping OpenBLAS to one thread while a fit runs.

Its threads spin as they wait, and so starve ours. With over about 64 parameters that made a fit
on two cores ten times as long, beside one other busy process.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

_LINKED = "numpy.linalg._umath_linalg", "scipy.linalg._flapack"  # through which symbols are found
_lock = threading.Lock()
_users: list[None] = []  # one for each fit under way, in any thread
_before: list[int] = []


@cache
def _controls() -> list[tuple[Any, Any]]:
    """Return the functions that get and set the threads of each OpenBLAS in use, if any is."""
    paths = [getattr(sys.modules.get(name), "__file__", None) for name in _LINKED]
    for package in (np, scipy):  # Windows finds no symbol through another library
        paths += map(str, Path(f"{package.__path__[0]}.libs").glob("*openblas*.dll"))
    found = []
    for path, prefix, suffix in product(filter(None, paths), ("", "scipy_"), ("", "64_")):
        names = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
        with suppress(OSError, AttributeError):
            get, set_ = (getattr(ctypes.CDLL(path), name) for name in names)
            found.append((get, set_))
    return found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold it to one thread, and give it back its own number when the last fit ends."""
    with _lock:
        if not _users:
            _before[:] = [get() for get, _ in _controls()]
            _set([1] * len(_before))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _set(_before)


def _set(counts: list[int]) -> None:
    for (get, set_), count in zip(_controls(), counts, strict=True):
        if get() != count:
            set_(count)
