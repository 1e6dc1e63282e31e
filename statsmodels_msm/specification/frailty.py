"""Finding frailty(group) among a formula's terms. It is not evaluated: no row holds z."""

import ast
from collections.abc import Iterable
from typing import Any

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.expressions import Scope, called, calls, read_expression
from statsmodels_msm.specification.parsing import TermList, parse_factor


def split_frailty(
    terms: TermList, columns: list[Any], caller: Scope
) -> tuple[TermList, Frailty | None]:
    """Return the other terms, and any frailty. A function of the caller's by that name is none."""
    if callable(caller.get("frailty", None)):
        return terms, None
    own = [term for term in terms if any(map(_calls_frailty, term))]
    found = only_frailty(_read(term, columns, caller) for term in own)
    return tuple(term for term in terms if term not in own), found


def only_frailty(found: Iterable[Frailty | None]) -> Frailty | None:
    """Return the one frailty of a model, if it has one."""
    distinct = {one.term: one for one in found if one}
    if len(distinct) > 1:
        raise SpecificationError(
            f"A model can have one frailty, and this has {listing(distinct, quote=False)}. Keep "
            "one grouping: for the other, use clustered errors or a factor."
        )
    return next(iter(distinct.values()), None)


def _calls_frailty(factor: str) -> bool:
    if "frailty" not in factor:
        return False
    try:
        return any(calls(parse_factor(factor), "frailty"))
    except (SyntaxError, ValueError, RecursionError):  # it is reported when the factor is read
        return "frailty(" in factor


def _read(term: tuple[str, ...], columns: list[Any], caller: Scope) -> Frailty:
    name = ":".join(term)
    try:
        call = parse_factor(term[0])
    except (SyntaxError, ValueError, RecursionError):
        raise _not_a_column(name) from None
    if len(term) > 1 or not isinstance(call, ast.Call) or called(call) != "frailty":
        raise SpecificationError(f"In {name}, frailty() must be a term of its own.")
    given = [*call.args, *(one.value for one in call.keywords)]
    if len(given) != 1 or any(one.arg != "group" for one in call.keywords):
        raise SpecificationError(
            f"frailty() takes one column and no options, as in frailty(id); got {name}. The "
            "frailty is always normal on the scale of the log hazard."
        )
    group = read_expression(ast.unparse(given[0]), columns, caller)
    if group.code not in ("_c0", "C(_c0)"):
        raise _not_a_column(name)
    return Frailty(name, group.columns[0])


def _not_a_column(name: str) -> SpecificationError:
    return SpecificationError(
        f"The group of {name} must be one column, as in frailty(id). Store its levels as a column."
    )
