"""What a bug report needs to know about an installation."""

import importlib
import platform

from statsmodels_msm.numerics import compiled
from statsmodels_msm.numerics.threads import thread_count

_PACKAGES = ("statsmodels_msm", "numpy", "scipy", "pandas", "statsmodels", "patsy", "matplotlib")


def show_versions() -> None:
    """Print the versions of Python and of the packages in use, and which kernel does the work.

    The kernel is ``compiled``, with its vector instructions, or ``numpy``. They give the same
    answers, and the first is several times faster.
    """
    rows = {"python": platform.python_version(), "platform": platform.platform()}
    rows |= {name: importlib.import_module(name).__version__ for name in _PACKAGES}
    rows |= {"kernel": _kernel(), "threads": str(thread_count())}
    print(*(f"{name:<16}{value}" for name, value in rows.items()), sep="\n")


def _kernel() -> str:
    if compiled.kernel() != "numpy":
        return f"compiled ({compiled.kernel()})"
    if compiled.extension():
        return "numpy (as STATSMODELS_MSM_KERNEL asks)"
    return "numpy (none was built: install again with GCC or Clang, and Python's headers)"
