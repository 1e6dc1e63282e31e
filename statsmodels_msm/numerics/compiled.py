"""Which kernel does the passes: the one compiled from kernel/, or NumPy.

The compiled one is built for several sets of vector instructions, and the processor's
widest is used. Both give the same answers.
"""

import importlib
import os
from functools import cache
from typing import Any

_REVISION = 1  # of kernel/module.c
_VARIABLE = "STATSMODELS_MSM_KERNEL"


@cache
def extension() -> Any:
    """Return the compiled module, or None if there is none, or a checkout has outrun it."""
    try:
        module = importlib.import_module("statsmodels_msm.numerics._kernel")
    except ImportError:
        return None
    return module if hasattr(module, "revision") and module.revision() == _REVISION else None


@cache
def available() -> tuple[str, ...]:
    """List the kernels that can run here, fastest first."""
    return (*(extension().instruction_sets() if extension() else ()), "numpy")


def kernel() -> str:
    """Return the name of the kernel to use: a set of instructions, or 'numpy'."""
    asked = os.environ.get(_VARIABLE, "").strip().lower()
    if not asked or (asked == "compiled" and extension()):
        return available()[0]
    if asked not in available():
        built = "" if extension() else " The compiled kernel needs GCC or Clang when installing."
        raise ValueError(
            f"{_VARIABLE} is {asked!r}, which cannot run here. Unset it, or choose from: "
            f"{', '.join(available())}.{built}"
        )
    return asked
