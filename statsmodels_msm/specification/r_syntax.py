"""Our spelling of what users of R write in formulas, for the message when a term fails."""

import re
from collections.abc import Iterable
from typing import Any

CROSSED = (
    "For crossed effects write random(a) + random(b), and for one of each pair random(a:b). "
    "For a group that is computed, write random(I(a + b))."
)
CONTRASTS = 'For a contrast write C(x, Treatment("level")), C(x, Sum), C(x, Helmert) or C(x, Poly).'
SURFACE = "For a smooth surface write tensor(x, z), which holds the main effects too."
BRACKETS = "Put each comparison in brackets: I((x > 1) & (z < 2))."
SCALED = "Write standardize(x), center(x), or I((x - 50) / 10)."
RANDOM = (
    "For (1 | centre) write random(centre), and for (1 | a/b) random(a / b). For (x || g) write "
    "random(g) + random(g, by=x): an intercept and a slope are always independent."
)
_GRID = 'with grid="continuous".'


def _call(names: str) -> str:
    """Return the pattern of a call to one of these functions."""
    return rf"(?<![\w.])({names})\("


_HINTS = {
    # R itself
    r"[\w)]\s*\^": "A power is written with **, inside I(): I(age**2).",
    r"\)\s*\^\s*\d": "For all interactions of two write (a + b + c)**2.",
    r"\bpoly\(": "For a polynomial write center(x) + I(center(x)**2), and so on.",
    r"\b(factor|relevel|ordered)\(": 'For a factor write C(x), or C(x, Treatment("level")).',
    r"\bcontr\.|^C\(.*(base\s*=|, (treatment|helmert|poly)\))": CONTRASTS,
    _call("interaction"): "Write C(a):C(b), or random(a:b).",
    r"\b(ns|nsk|rcs)\(": 'For a natural spline write cr(x, df=3, constraints="center").',
    r"Boundary\.knots": "Give the outer knots as lower_bound= and upper_bound=.",
    _call("log|log2|log10|log1p|exp|sqrt|sin|cos|floor"): "Write NumPy's functions as np.log(x).",
    _call("pmin|pmax|min|max"): "Write np.minimum(x, y) or np.maximum(x, y).",
    r"\bifelse\(": "Write np.where(condition, yes, no).",
    _call("cut"): "Write piecewise(x, knots=[...]).",
    r"\bas\.(numeric|integer)\(": "Write x.astype(float).",
    r"\bscale\(.*,": SCALED,
    r"%\s*in\s*%": "Write x.isin([...]); or a / b, for b within a.",
    r"%\s*/?\s*%": "Write % for a remainder, and // for a whole quotient.",
    r"!(?!=)|& ?&|\w\(.*\| ?\|": "Write ~ for not, & for and, and | for or, inside I().",
    "`": 'Write a column whose name holds spaces or signs as Q("its name").',
    r"[<>=]=?\s*[\w.'\"]+\s*[&|]|[&|]\s*\w+\s*[<>=]": BRACKETS,
    _call("c|seq") + r"|[=+(]\s*\d+:\s*\d": "Write a list in square brackets: [1, 2].",
    r"\blog\(\w+, ": "For another base write np.log(x) / np.log(base).",
    r"\b(TRUE|FALSE)\b|=\s*[TF]\b": "Write True and False.",
    r"(^|[\s(~])\.($|[\s)])": 'Name each column, as " + ".join(names) does.',
    # lme4, nlme and coxme
    r"^(random\(\s*~?\s*)?[\w\s+]+\||(^|[\s+*:])\([\w\s+]+\| ?\|": RANDOM,
    r"^random\(\w+( [+*] \w+)+[,)]": CROSSED,
    # mgcv
    _call("s"): "For a smooth write pspline(x), or pspline(x, k=10, by=z).",
    _call("te|ti|t2") + r"\w+[,)]|" + _call("s") + r"\w+, \w+[,)]": SURFACE,
    r"\bby=\w+:": "Store the combinations as a column, and give that as `by`.",
    r"""bs\s*=\s*["']re""": 'For bs="re" write random(g), or random(g, by=x) for a slope.',
    r"""bs\s*=\s*["']c[cp]""": "For a cyclic smooth write pspline(x, period=12).",
    r"""bs\s*=\s*["'](fs|sz)""": "For a curve in each group write pspline(x, by=C(g)).",
    # mgcv and survival
    _call("s|te|pspline|tensor") + r".*\b(df|nterm|theta|sp|fx|m|method)\s*=": (
        "A smooth's size is k=, and the fit chooses its penalty: fix that with fit(smoothing=10)."
    ),
    # survival
    r"\bstrata\(": f"For strata write C(x) * gompertz(t), or pspline(t, by=C(x)), {_GRID}",
    r"\bfrailty\.\w+\(": "Write frailty(id), which is normal on the scale of the log hazard.",
    _call("cluster"): 'For clusters write fit(cov_type="cluster", cov_kwds={"groups": "centre"}).',
    _call("tt"): f"For an effect that changes with time write x + x:gompertz(t), {_GRID}",
    _call("ridge"): "Write the terms plainly, and shrink them with fit(prior=0.5).",
    _call("Surv"): 'reshape.from_events turns times and statuses into rows for "state ~ time".',
    # flexsurv
    _call(r"shape|rate|sigma|sdlog|meanlog|mu|gamma\d+") + r"|^Q\(\w+\)": (
        "For a covariate on the shape write x * weibull(t), x * gompertz(t) or "
        f"pspline(t) + pspline(t, by=x), {_GRID}"
    ),
}


def hints(text: str, columns: Iterable[Any] = ()) -> str:
    """Return sentences, each after a space, on how to write a term that failed."""
    found = [hint for pattern, hint in _HINTS.items() if re.search(pattern, text)]
    dotted = [name for name in map(str, columns) if "." in name and name in text]
    if dotted and "Q(" not in text:
        found.append(f'Write a column with a dot as Q("{dotted[0]}").')
    return "".join(f" {hint}" for hint in found)
