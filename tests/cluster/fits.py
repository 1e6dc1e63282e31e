"""Fitting one table whole and in parts, and holding the two fits to each other."""

import numpy as np

from statsmodels_msm._messages import withheld
from statsmodels_msm.numerics.parts import Parts
from tests import studies

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "family", "use_correction": True}}


def study(n=200):
    """Return a table whose levels, clusters and weights are spread unevenly over the parts."""
    data = studies.illness(n)
    ids = data["id"]
    return data.assign(
        site=data["site"].mask(ids > 0.8 * n, "east"),
        ward=ids // 9,
        family=(ids * 7 % 41).astype(str),
        count=1 + ids % 3,
        weight=0.513 + ids % 7 * (1 + data["sex"]) / 3,
        stratum=np.where(ids % 2, 2, 40),
    )


def in_parts(data, share=4):
    """Cut a table unevenly, by subject: one part is empty, and one holds a single subject."""
    ids = np.sort(data["id"].unique())
    edges = ids[[1, 1, len(ids) // share, len(ids) * 2 // 3]]
    place = np.searchsorted(edges, data["id"], side="right")
    return Parts([data[place == at] for at in range(len(edges) + 1)])


def said(action):
    """Return what an action gives, and its warnings."""
    with withheld(Warning) as warnings:
        return action(), [message for message, _ in warnings]


def both(build, data, parts=None, **options):
    """Fit a table and its parts, which must give the same warnings."""
    parts = in_parts(data) if parts is None else parts
    (whole, due), (divided, given) = (
        said(lambda own=own: build(own).fit(**options)) for own in (data, parts)
    )
    assert given == due
    return whole, divided


def assert_same_fit(whole, divided, tolerance=1e-5):
    """Hold estimates to a share of their errors, and all else to about as much."""
    assert divided.converged == whole.converged
    assert divided.unidentified == whole.unidentified
    known = whole.bse > 0
    assert (abs(divided.params - whole.params) / whole.bse)[known].max() < tolerance
    np.testing.assert_allclose(divided.bse, whole.bse, rtol=tolerance)
    np.testing.assert_allclose([divided.llf, divided.aic], [whole.llf, whole.aic], atol=tolerance)
    # Where an estimate stops on its way to infinity is a matter of rounding.
    assert (
        divided.diagnose()
        .drop(columns="estimate")
        .equals(whole.diagnose().drop(columns="estimate"))
    )
    if tolerance <= 1e-5 and not whole.unidentified:
        assert str(divided.summary()) == str(whole.summary())
    assert (divided._fit.notes, divided._grid_note) == (whole._fit.notes, whole._grid_note)
    one, other = (vars(results._sample()) for results in (whole, divided))
    for name in ("one_first_state", "one_first_time", "ranges", "clocks"):
        assert one[name] == other[name]
    for name in ("first_states", "entrants"):
        np.testing.assert_allclose(one[name], other[name], atol=tolerance)
    assert one["limits"].shape == other["limits"].shape
