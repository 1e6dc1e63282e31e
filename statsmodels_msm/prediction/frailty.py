"""Predictions that integrate over a frailty.

The design holds z = 1, so a node is just another row of parameters, with the loadings scaled.
Both parts of a quotient are summed over the nodes, which is how survivors come to be selected.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.frailty import Nodes
from statsmodels_msm.prediction.averaging import ROWS_AT_ONCE, Rows, Summation, Totals
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.limits import require_within

_FINE = Nodes(0.8, 6.5)  # at a loading of 0
_ROUGH = Nodes(1.2, 4.5)  # likewise, for four digits and not six
_MANY_DRAWS = 50  # so many can do with those
_WIDE_DRAWS = 0.9  # the quantile of the draws' loadings that their nodes must suit
_LARGEST = 8.0  # of a loading: a larger one is on its way to infinity, and gets no more nodes
_FAR = 2.5  # beyond this z, an error of the mesh has little weight


def even_nodes(loadings: Floats, least: Nodes = _FINE) -> Nodes:
    """Return nodes that suit these rows of loadings."""
    size = np.quantile(np.ptp(np.pad(loadings, ((0, 0), (0, 1))), axis=1), _WIDE_DRAWS)
    size = min(size, _LARGEST)
    # A mean rate or time is a mean of exp(size * z), whose weight lies so much further out.
    return Nodes(least.spacing / np.hypot(1, 2 * size), least.reach + size)


@dataclass(frozen=True)
class FrailtyLaw:
    """A distribution of z. This one is standard normal."""

    design: Design

    def extremes(self, params: Floats) -> list[Floats]:
        """Return the parameters of the frail and of the robust, which a mesh must suit too."""
        return [self.design.at_frailty(params, z) for z in (_FAR, -_FAR)]

    def rule(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return even nodes and their weights, which beat Gauss's where loadings are large."""
        many = len(rows.drawn.params) > _MANY_DRAWS
        nodes = even_nodes(rows.params[:, self.design.loadings], _ROUGH if many else _FINE)
        return nodes.values, np.exp(nodes.log_weights)

    def mixed(self, compute: Summation) -> Summation:
        """Return the same sums, integrated over z."""

        def totals(rows: Rows) -> Totals:
            nodes, weights = self.rule(rows)
            size = max(ROWS_AT_ONCE // len(rows.params), 1)
            top = bottom = np.zeros(1)
            for at in range(0, len(nodes), size):
                some = [self.design.at_frailty(rows.params, z) for z in nodes[at : at + size]]
                params = np.stack(some, axis=1).reshape(-1, rows.params.shape[1])
                values, divisor = compute(Rows(rows.drawn, params, rows.repeats * len(some)))
                shares = weights[..., at : at + size]
                top = top + _summed(values, shares)
                divisor = np.ones(len(params)) if divisor is None else divisor
                bottom = bottom + _summed(divisor, shares)
            return top, bottom

        return totals


def _summed(values: Floats, shares: Floats) -> Floats:
    by_node = values.reshape(*values.shape[:-1], -1, shares.shape[-1])
    return np.asarray(np.einsum("...k,...k->...", by_node, shares))


@dataclass(frozen=True)
class PosteriorFrailty(FrailtyLaw):
    """The z of each profile's level, given its rows.

    Draws of the parameters tilt it, to first order: a higher intercept leaves less to z.
    """

    centre: Floats  # the parameters at which it holds
    nodes: Floats
    shares: Floats  # (profiles, nodes)
    scores: Floats  # of the level's rows at each node, as (profiles, nodes, parameters)

    def rule(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the nodes that hold any weight, with weights by profile and row."""
        many = len(rows.params) > _MANY_DRAWS
        used = self.shares.max(axis=0) > (1e-7 if many else 1e-12)
        count = float(len(self.shares)) * len(rows.params) * used.sum()
        require_within("values in one prediction", count, "Predict a part of `exog` at a time.")
        tilts = self.scores[:, used] @ (rows.params - self.centre).T
        with np.errstate(divide="ignore"):
            shares = special.softmax(np.log(self.shares[:, used, None]) + tilts, axis=1)
        return self.nodes[used], shares.swapaxes(1, 2)[:, None, None, None]
