"""The arguments that many methods of the results share, described once."""

from statsmodels_msm._docstrings import Function, completed

_SHARED = """
Parameters
----------
title : str, optional
    Replaces the default title.
alpha : float
    One minus the coverage of the intervals.
rng : int or Generator
    The seed.
disp : bool
    Print progress.
executor : concurrent.futures.Executor, optional
    Where to run the refits. The answer is the same without it.
"""


def documented(method: Function) -> Function:
    """Add to a docstring those of the shared arguments that it does not describe."""
    return completed(method, _SHARED)
