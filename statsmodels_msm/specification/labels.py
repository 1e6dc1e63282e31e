"""Labels of states and levels: 2, 2.0 and "2" are one label, shown as it was given."""

import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

Label: TypeAlias = str | float | np.generic

# Non-breaking spaces become plain ones, and those of no width go.
_SPACES = {**dict.fromkeys([0xA0, 0x2007, 0x202F], " "), **dict.fromkeys([0x200B, 0x2060, 0xFEFF])}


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
    digits = isinstance(label, str) and label.strip().isdecimal()
    if digits or isinstance(label, int | np.integer):
        return int(label)  # a float would lose the last digits of a long id
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return plain(number) if np.isfinite(number) else None


def tidied(label: Any) -> str:
    """Return a label's text in one Unicode form, with plain spaces and none around it."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_SPACES)
    return text.strip()


def folded(label: Any) -> str:
    """Return a label's tidied text, in one case."""
    return tidied(label).casefold()


def positions(wanted: Iterable[Any], known: Iterable[Any], any_case: bool = False) -> list[int]:
    """Find each wanted label among the known ones, or give -1.

    Failing an exact match, spaces around it and its Unicode form are let go, and with
    `any_case` its case too, as long as only one known label then matches.
    """
    known = [plain(label) for label in known]
    by_text = {str(label): at for at, label in enumerate(known)}
    by_number = {as_number(label): at for at, label in enumerate(known)}
    by_number.pop(None, None)
    wanted = list(wanted)
    found = [by_text.get(str(plain(one)), by_number.get(as_number(one), -1)) for one in wanted]
    for key in (tidied, folded) if any_case else (tidied,):
        if -1 in found:
            loose: dict[str, int] = {}
            for at, label in enumerate(known):
                loose[key(label)] = -1 if key(label) in loose else at
            found = [loose.get(key(wanted[i]), -1) if at < 0 else at for i, at in enumerate(found)]
    return found


def in_order(labels: Iterable[Any]) -> list[Any]:
    """Sort labels, numbers before text."""
    return sorted(labels, key=lambda label: (isinstance(label, str), label))
