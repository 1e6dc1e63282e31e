"""Terms that Python evaluates without complaint, though not as R would."""

import ast
from itertools import takewhile

import numpy as np
import pandas as pd
from patsy.mgcv_cubic_splines import TE
from patsy.state import Standardize

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification import r_syntax
from statsmodels_msm.specification.expressions import Expression, argument, called
from statsmodels_msm.specification.factors import Variables
from statsmodels_msm.specification.groupings import COMBINED, combined
from statsmodels_msm.specification.parsing import IN_TURN

_OF_LME4 = ast.Add | ast.Mult | ast.Div  # other arithmetic may be meant, as in year - age


def require_as_meant(expression: Expression, variables: Variables) -> None:
    """Refuse a factor that is surely misread, and warn of one that may be."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call):
            _check_group(expression, node, variables)
            _check_transform(expression, node, variables)
            if called(node) == IN_TURN and ast.literal_eval(node.args[1]) == "add":
                _check_sum(expression, node.args[::2], variables)
        elif isinstance(node, ast.BinOp):
            _check_bits(expression, node, variables)
            if isinstance(node.op, ast.Add):
                _check_sum(expression, [node.left, node.right], variables)


def _check_group(expression: Expression, call: ast.Call, variables: Variables) -> None:
    """Look for random(a + b), whose codes are added."""
    if called(call) not in ("random", COMBINED):
        return
    for group in call.args if called(call) == COMBINED else [argument(call, 0, "group")]:
        nodes = list(ast.walk(group))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bare = all(isinstance(n, ast.Name | ast.Load | ast.BinOp | ast.operator) for n in nodes)
        if len(names) < 2 or not bare or any(name.id in expression.constants for name in names):
            continue
        cells = len(combined(*(expression.part(name, variables) for name in names)).categories)
        levels = len(pd.unique(expression.part(group, variables)))
        merges = levels < cells
        effect = "gives one effect for each combination"
        if merges:
            effect = f"merges {cells:,} combinations into {levels:,}"
        message = f"{expression.name} does arithmetic on the groups' codes, which {effect}. "
        message += r_syntax.CROSSED
        if merges and all(isinstance(n, _OF_LME4) for n in nodes if isinstance(n, ast.operator)):
            raise SpecificationError(message)
        warn(message)


def _check_transform(expression: Expression, call: ast.Call, variables: Variables) -> None:
    """Look for mgcv's te(x, z) and R's scale(x, 50, 10), which patsy has with other meanings."""
    transform = expression.transform(call)
    if isinstance(transform, TE):
        if all(np.ndim(expression.part(part, variables)) < 2 for part in call.args):
            raise SpecificationError(
                f"In {expression.name}, te() is patsy's, which multiplies bases, and is given only "
                f"plain columns. {r_syntax.SURFACE} For their product write x:z."
            )
    elif isinstance(transform, Standardize):
        switches = [*call.args[1:3], *(k.value for k in call.keywords if k.arg != "ddof")]
        values = [expression.part(part, variables) for part in switches]
        if any(np.ndim(value) == 0 and value not in (True, False, None) for value in values):
            raise SpecificationError(
                f"{expression.name} takes only True or False for its centre and its scale. "
                f"{r_syntax.SCALED}"
            )


def _check_bits(expression: Expression, node: ast.BinOp, variables: Variables) -> None:
    """Look for lme4's (1 | treated) and for treated^2, which act on bits."""
    if isinstance(node.op, ast.BitOr) and ast.unparse(node) == expression.code:
        sides = (np.asarray(expression.part(one, variables)) for one in (node.left, node.right))
        if isinstance(node.left, ast.Constant) or any(side.dtype.kind == "f" for side in sides):
            raise SpecificationError(
                f"Cannot read the term {expression.name}. {r_syntax.RANDOM} For either of two "
                "conditions write I(a | b)."
            )
    elif isinstance(node.op, ast.BitXor) and getattr(node.right, "value", 0) in range(2, 10):
        rule = f"In {expression.name}, ^ is no power.{r_syntax.hints(expression.name)}"
        raise SpecificationError(rule)


def _check_sum(expression: Expression, parts: list[ast.expr], variables: Variables) -> None:
    """Look for a sum that starts with conditions, which NumPy does not count."""
    values = (np.asarray(expression.part(part, variables)) for part in parts)
    conditions = takewhile(lambda value: value.dtype == bool, values)
    if np.max(sum(conditions)) > 1:
        warn(
            f"In {expression.name}, True + True is True, and not 2. To count conditions write "
            "I(1 * a + 1 * b), and for either of them I(a | b)."
        )
