"""Parts that live on the workers of a Dask client. Import this only when one is given.

Only `apply` waits. It raises the first part's error, and gives each distinct warning once,
whether they arose in that call or in the making of its parts.
"""

import ctypes
import io
import os
import platform
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd
from patsy.util import no_pickling

from statsmodels_msm._messages import warn, withheld
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.parts import Part, Parts, Result

_LONG = 10_000  # items: a longer list holds labels, and not arrays
_KEPT = 30 << 20  # bytes: the largest array that is kept for reuse
_MAPPED = 128 << 10  # glibc's default for that
_M_TRIM_THRESHOLD = -1  # as in malloc.h
_M_MMAP_THRESHOLD = -3
_Warning: TypeAlias = tuple[str, str, type[Warning]]  # the call that gave it, its text, its kind


@dataclass(frozen=True)
class ClusterParts(Parts[Part]):
    """Parts whose `held` are futures. Dask keeps the calls that made them, to make them again."""

    client: Any
    given: set[_Warning] = field(default_factory=set)  # shared by all that derive from one table
    kept: list[tuple[Any, Any]] = field(default_factory=list)  # likewise: arguments, and futures

    @property
    def is_whole(self) -> bool:
        """Whether there is one part, in this process."""
        return False

    @property
    def is_open(self) -> bool:
        """Whether the parts can still be reached."""
        return bool(self.client.status == "running")

    def apply(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Return `function(part, *arguments)` for each part. The results must be small."""
        outcomes = self.client.gather(self.derive(function, *arguments).held)
        for warning in (one for outcome in outcomes for one in outcome.warnings):
            if warning not in self.given:
                self.given.add(warning)
                warn(*warning[1:])
        for outcome in outcomes:
            if outcome.error is not None:
                raise outcome.error
        return [outcome.value for outcome in outcomes]

    def derive(self, function: Callable[..., Result], *arguments: Any) -> "ClusterParts[Any]":
        """Do the same, but leave each result on its worker."""
        call, others = self._call(function, arguments, len(self))
        run = partial(_run, call=call)  # Dask would give every large keyword the same key
        futures = self.client.map(run, self.held, *others, key=_name(function), pure=False)
        return replace(self, held=futures)

    def joined(self, function: Callable[..., Result], *arguments: Any) -> "ClusterParts[Any]":
        """Return one part, `function(all the parts, *arguments)`, on one worker."""
        call, others = self._call(function, arguments, 1)
        inputs = [*self.held, *(only for (only,) in others)]
        key = f"{_name(function)}-{uuid.uuid4().hex}"
        run = partial(_run_on_all, count=len(self), call=call)
        return replace(self, held=[self.client.submit(run, *inputs, key=key)])

    def keep(self, value: Any) -> None:
        """Send an argument once. Calls then refer to it, and Dask copies it to each worker."""
        if not any(value is one for one, _ in self.kept):
            sent = partial(_unpickled, _pickled((value,)))
            self.kept.append((value, self.client.submit(sent, key=f"kept-{uuid.uuid4().hex}")))

    def _call(self, function: Any, arguments: Sequence[Any], count: int) -> tuple[bytes, Any]:
        if not self.is_open:
            raise DataError(
                "This needs the subjects' rows, which were on a Dask cluster whose client is "
                "closed. Start a client, and build the model again."
            )
        others = {at: _inputs(one) for at, one in enumerate(arguments) if isinstance(one, Parts)}
        for value, future in self.kept:
            others |= {at: [future] * count for at, one in enumerate(arguments) if one is value}
        shared = [None if at in others else one for at, one in enumerate(arguments)]
        # As bytes, since Dask would search lists and dataclasses for futures, and rebuild them.
        call = _pickled((uuid.uuid4().hex, np.geterr(), function, shared, list(others)))
        return call, list(others.values())


class _Outcome:
    """What a call returned or raised, and the warnings that led up to it."""

    def __init__(
        self, value: Any, warnings: Sequence[_Warning] = (), error: Exception | None = None
    ) -> None:
        self.value = value
        self.warnings = warnings
        self.error = error

    def __sizeof__(self) -> int:
        """Tell Dask what it would cost to move, or it takes any part to any idle worker."""
        return _bytes_in(self.value, set())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (_pickled((self.value, self.warnings, self.error)),)


class _Pickler(cloudpickle.Pickler):
    """Also takes patsy's transforms and contrasts, which refuse only lest a file outlive them."""

    def reducer_override(self, value: Any) -> Any:
        if getattr(type(value), "__getstate__", None) is no_pickling:
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def _pickled(value: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


def _unpickled(data: bytes) -> _Outcome:
    return _Outcome(*cloudpickle.loads(data))


def _inputs(parts: Parts[Any]) -> Sequence[Any]:
    return parts.held if isinstance(parts, ClusterParts) else list(map(_Outcome, parts.held))


def _name(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", type(function).__name__)).strip("_<>")


def _run_on_all(*inputs: Any, count: int, call: bytes) -> _Outcome:
    return _run(_as_list(inputs[:count]), *inputs[count:], call=call)


def _as_list(inputs: Sequence[Any]) -> _Outcome:
    outcomes = [one if isinstance(one, _Outcome) else _Outcome(one) for one in inputs]
    warnings = list(dict.fromkeys(one for outcome in outcomes for one in outcome.warnings))
    error = next((one.error for one in outcomes if one.error is not None), None)
    return _Outcome([one.value for one in outcomes], warnings, error)


def _run(*inputs: Any, call: bytes) -> _Outcome:
    before = _as_list(inputs)
    if before.error is not None:
        return _Outcome(None, before.warnings, before.error)
    token, floating_errors, function, arguments, places = cloudpickle.loads(call)
    part, *others = before.value
    for at, other in zip(places, others, strict=True):
        arguments[at] = other
    outcome = _Outcome(None)
    with _reusing_memory(), withheld(Warning) as held, np.errstate(**floating_errors):
        try:
            outcome.value = function(part, *arguments)
        except (ValueError, ArithmeticError) as error:  # answers, and not for the workers' logs
            outcome.error = error
    outcome.warnings = [*before.warnings, *((token, *one) for one in held)]
    return outcome


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Let glibc keep freed scratch arrays during a task, as it would in any other process.

    Dask starts workers with a low MALLOC_TRIM_THRESHOLD_. Each block's arrays then come from the
    system afresh, which takes a sixth of their time.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or int(trim) >= _KEPT or platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mapped = os.environ.get("MALLOC_MMAP_THRESHOLD_", "")
    mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT)
    mallopt(_M_MMAP_THRESHOLD, _KEPT)
    try:
        yield
    finally:
        mallopt(_M_TRIM_THRESHOLD, int(trim))
        mallopt(_M_MMAP_THRESHOLD, min(int(mapped), _KEPT) if mapped.isdecimal() else _MAPPED)


def _bytes_in(value: Any, seen: set[int]) -> int:
    """Add up the arrays in our own objects, roughly."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.Index | pd.Series):
        return int(value.nbytes)
    if isinstance(value, pd.DataFrame):
        return int(value.memory_usage().sum())
    if is_dataclass(value) or type(value).__module__.startswith("statsmodels_msm"):
        value = getattr(value, "__dict__", value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) and len(value) < _LONG:
        return sum(_bytes_in(one, seen) for one in value)
    return sys.getsizeof(value)
