"""Labels of states and levels: 2, 2.0 and "2" are one label, shown as it was given."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def plain(label: Any) -> Any:
    """Return a label as a built-in bool, int, float or str."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if type(label) in (bool, int, float) else str(label)


def as_number(label: Any) -> int | float | None:
    """Return the finite number that a label spells, if it spells one."""
    if isinstance(label, str) and "_" in label:  # Python reads "1_2" as 12
        return None
    if isinstance(label, int | np.integer) or (
        isinstance(label, str) and label.strip().isdecimal()
    ):
        return int(label)  # a float would lose the last digits of a long id
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return plain(number) if np.isfinite(number) else None


def positions(wanted: Iterable[Any], known: Iterable[Any]) -> list[int]:
    """Find each wanted label among the known ones, or give -1."""
    known = [plain(label) for label in known]
    by_text = {str(label): at for at, label in enumerate(known)}
    by_number = {as_number(label): at for at, label in enumerate(known)}
    by_number.pop(None, None)
    return [by_text.get(str(plain(label)), by_number.get(as_number(label), -1)) for label in wanted]


def in_order(labels: Iterable[Any]) -> list[Any]:
    """Sort labels, numbers before text."""
    return sorted(labels, key=lambda label: (isinstance(label, str), label))
