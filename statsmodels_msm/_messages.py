"""Wording that errors share, and warnings that point at the user's own line."""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm.exceptions import SpecificationError

_CONTROLS = re.compile(r"\r\n|[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_LONGEST_RANGE = 1_000_000  # values: far more than any list of times or edges
_ALIKE = 0.7  # difflib's ratio: it lets one letter in four be wrong
_withheld: ContextVar[tuple[type[Warning], list[Any]] | None] = ContextVar("withheld", default=None)


def shown(value: Any) -> str:
    """Write a label as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def short(value: Any) -> str:
    """Write a level or a number for a sentence."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def one_line(text: str) -> str:
    """Put a space for each line break, tab or other character that steers a printer."""
    return _CONTROLS.sub(" ", text) if _CONTROLS.search(text) else text


def listing(items: Iterable[Any], most: int = 8, quote: bool = True) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    text = ", ".join(shown(item) if quote else str(item) for item in items[:most])
    return text + (f" and {len(items) - most:,} more" if len(items) > most else "")


def amount(count: float) -> str:
    """Write a count, which weights may have made a fraction."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"


def counted(count: float, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{amount(count)} {noun}{'' if amount(count) == '1' else 's'}"


def _folded(label: Any) -> str:
    return "".join(str(label).split()).casefold()


def suggestion(wanted: Any, known: Iterable[Any]) -> str:
    """Return ' Did you mean ...?' if a known label is close, and else nothing."""
    by_text = {_folded(label): label for label in known}
    close = [text for text in by_text if text.startswith(f"{_folded(wanted)}[")]  # a factor's level
    close = close or difflib.get_close_matches(_folded(wanted), by_text, n=1, cutoff=_ALIKE)
    return f" Did you mean {shown(by_text[close[0]])}?" if close else ""


def unknown(kind: str, wanted: Any, known: Iterable[Any], where: str) -> SpecificationError:
    """Build the error for a name that is not among the known ones."""
    known = list(known)
    return SpecificationError(
        f"Unknown {kind} {shown(wanted)} in {where}.{suggestion(wanted, known)} "
        f"Choose from: {listing(known, most=20) or 'none'}."
    )


def require_choice(value: Any, choices: Collection[str], argument: str) -> None:
    """Refuse a keyword's value unless it is one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise unknown("value", value, choices, f"`{argument}`")


def require_count(value: Any, least: int, argument: str, most: float = np.inf) -> None:
    """Refuse a keyword's value unless it is a whole number from `least` to `most`."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < least:
        raise SpecificationError(
            f"`{argument}` must be a whole number, {least} or more; got {shown(value)}."
        )
    if value > most:
        raise SpecificationError(f"`{argument}` is {value:,}, and the limit is {most:,}. Lower it.")


def require_level(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise SpecificationError(
            f"`alpha` must lie between 0 and 1 (0.05 gives 95% intervals); got {alpha}."
        )


def require_short(value: Any, argument: str) -> None:
    """Refuse a vast `range` before it is written out."""
    if isinstance(value, range) and value[_LONGEST_RANGE:]:
        raise SpecificationError(
            f"`{argument}` is {value}, and the limit is {_LONGEST_RANGE:,} values. Shorten it."
        )


def plain_numbers(value: Any, argument: str) -> Any:
    """Return an array of floats. Refuse dates and durations, which NumPy would count."""
    require_short(value, argument)
    try:
        if np.asarray(value).dtype.kind not in "mM":
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        f"`{argument}` must hold plain numbers. Give dates and durations on the scale of the time "
        "column: in `time_unit`, since `time_origin`."
    )


def progress(disp: bool) -> Callable[[str], None] | None:
    """Return where to report progress, if it was asked for."""
    return partial(print, flush=True) if disp else None


@contextmanager
def withheld(kind: type[Warning]) -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings of one kind. Python's filters are shared by all threads."""
    held: list[tuple[str, type[Warning]]] = []
    token = _withheld.set((kind, held))
    try:
        yield held
    finally:
        _withheld.reset(token)


_OURS = "statsmodels_msm", "contextlib"  # which calls a method that a context decorates


def warn(message: str, category: type[Warning] = SpecificationWarning) -> None:
    """Warn from the first caller outside the package."""
    if (holder := _withheld.get()) and issubclass(category, holder[0]):
        holder[1].append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
