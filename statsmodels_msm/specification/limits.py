"""Sizes beyond which a model is taken to be a mistake, and refused before it is built."""

from statsmodels_msm.exceptions import SpecificationError

LIMITS = {
    "states": 100,
    "phases in one state": 10,
    "parameters": 2_000,
    "random effects": 10_000,
    "terms in one formula": 2_000,
    "factors in one interaction": 8,
    "basis functions in one spline": 200,
    "pieces": 50_000_000,
    "pieces in one interval": 10_000,
    "combinations of lambdas": 10_000,
    "replicates": 100_000,
    "starts": 10_000,
    "bins": 1_000,
    "simulated subjects": 5_000_000,
    "resampled subjects": 9 * 10**18,  # about the largest integer that NumPy can draw
    "simulated counts in one check": 100_000_000,
    "values in one prediction": 250_000_000,
}


def require_within(what: str, count: float, remedy: str) -> None:
    """Refuse a count above its limit."""
    if not count <= LIMITS[what]:
        rule = f"Too many {what}: {count:,.0f}, and the limit is {LIMITS[what]:,}. {remedy}"
        raise SpecificationError(rule)
