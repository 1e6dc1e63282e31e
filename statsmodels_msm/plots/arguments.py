"""The arguments that figures share: their types and descriptions."""

from typing import TYPE_CHECKING, Any

from statsmodels_msm._docstrings import Function, completed

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib waits for the first figure
    Axes = Figure = Any

_SHARED = """
Parameters
----------
fits : results, or dict of results by name
    Several fits are overlaid. Each may be pooled.
results : MultiStateMarkovResults
    A fit with penalised terms.
term : str, optional
    A smooth's name, or its transition. By default, all smooths.
exog : dict or DataFrame, optional
    The covariates. Each row of a DataFrame gets a curve.
subjects : int or list
    How many to pick at random, or their ids. Give one id as a list.
rng : int or Generator
    The seed of that choice.
log : bool
    Whether hazards are on a logarithmic axis.
alpha : float
    One minus the coverage of the bands or intervals.
ax : Axes, optional
    Where to draw a single panel.
fig : Figure, optional
    A figure to add panels to. By default a new one is made.

Returns
-------
Figure
"""


def described(plot: Function) -> Function:
    """Add the shared arguments to a docstring."""
    return completed(plot, _SHARED)
