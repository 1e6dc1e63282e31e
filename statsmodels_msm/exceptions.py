"""The errors and warnings of the package."""

from statsmodels.tools.sm_exceptions import ModelWarning

__all__ = [
    "DataError",
    "DataWarning",
    "IdentificationWarning",
    "PredictionWarning",
    "SpecificationError",
]


class DataError(ValueError):
    """A table breaks a rule. The message gives the rule, the rows and the remedy."""


class SpecificationError(ValueError):
    """An argument cannot be used. The message gives the cause and the remedy."""


class DataWarning(ModelWarning):
    """A table can be fitted, but may not mean what its author intends."""


class IdentificationWarning(ModelWarning):
    """The data do not determine some parameters. See ``results.diagnose()``."""


class PredictionWarning(ModelWarning):
    """A prediction extrapolates, misses its tolerance, or lacks some intervals."""
