"""The Python spelling of what users of R write in formulas."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

_HINTS = {
    r"\^\s*[\d(.-]": "A power is written with **, inside I(): I(age**2).",
    r"\bpoly\(": "For a polynomial write center(x) + I(center(x)**2), and so on.",
    r"\b(factor|relevel|ordered)\(": 'For a factor write C(x), or C(x, Treatment("level")).',
    r"\b(ns|rcs)\(": 'For a natural spline write cr(x, df=3, constraints="center").',
    r"(?<![\w.])s\(": "For a smooth write pspline(x).",
    r"(?<![\w.])(log|log2|log10|log1p|exp|sqrt)\(": "Write NumPy's functions as np.log(x).",
    r"(?<![\w.])(pmin|pmax)\(": "Write np.minimum(x, y) or np.maximum(x, y).",
    r"\bifelse\(": "Write np.where(condition, yes, no).",
    r"(?<![\w.])cut\(": "Write piecewise(x, knots=[...]).",
    r"\bas\.(numeric|integer)\(": "Write x.astype(float).",
    r"\bstrata\(": "For strata write C(x) * gompertz(t), or pspline(t, by=C(x)).",
    r"^1\s*\||\bfrailty\(": "For a random effect write random(centre).",
    r"%in%": "Write x.isin([...]).",
    r"(?<![\w.])c\(": "Write a list in square brackets: [1, 2].",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
}


def hints(text: str, columns: Iterable[Any] = ()) -> str:
    """Return sentences, each after a space, on how to write a term that failed."""
    found = [hint for pattern, hint in _HINTS.items() if re.search(pattern, text)]
    dotted = [name for name in map(str, columns) if "." in name and name in text]
    found += [
        f'Write a column with a dot as Q("{name}").' for name in dotted[:1] if "Q(" not in text
    ]
    return "".join(f" {hint}" for hint in found)


def idle_powers(node: Any) -> Iterator[str]:
    """Yield each factor that a parsed formula multiplies by itself, which changes nothing."""
    for part in node.args:
        yield from idle_powers(part)
    if node.type in ("**", "*", ":") and node.args[0].type == "PYTHON_EXPR":
        one, other = (part.token and part.token.extra for part in node.args)
        if one == other or node.type == "**":
            yield one
