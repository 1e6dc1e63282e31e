"""Averages over a population, which integrate over its random effects.

An average is a sum over profiles, and each profile has one level of each term. So one node of
the quadrature can move every level's effect at once, each by its own standard deviation, and
is just another row of parameters. With no random term there is one node, which moves nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from statsmodels_msm.fitting.output import FitOutput, Variance
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.specification import Specification

_MOST_NODES = 4096  # for an estimate: a product rule in up to four dimensions, or Sobol's points
_MOST_ROWS = 16_384  # of parameters, as draws times nodes: each costs a prediction
_FEWEST_NODES = 16  # of each draw, however many there are
_MOST_POINTS = 40  # in one dimension: more would reach rates of no weight and much cost
ROWS_AT_ONCE = 2048  # to bound memory
_MOST_LOG_ERROR = 0.5  # of a standard deviation: a vaguer one is small, and its log far from normal


class Rows(NamedTuple):
    """Rows of parameters: `repeats` in turn for each row of an uncertainty."""

    drawn: Uncertainty
    params: Floats
    repeats: int = 1

    @property
    def rough(self) -> bool:
        """Whether they are for intervals, which can do with a coarser mesh."""
        return self.drawn.method != "none" and not self.drawn.remote.size


# A sum over the profiles, and what to divide it by, if anything. Rows of parameters come last.
Totals = tuple[Floats, Floats | None]
Summation = Callable[[Rows], Totals]


def quotient(totals: Totals) -> Floats:
    """Finish an average."""
    with np.errstate(all="ignore"):
        return totals[0] if totals[1] is None else totals[0] / totals[1]


@dataclass(frozen=True)
class EffectSpread:
    """The spread of the random effects of some profiles.

    A new level's effect is normal, with the term's standard deviation. A fitted level's is
    normal about its estimate, with what variance the fit leaves it.
    """

    spec: Specification
    fit: FitOutput
    columns: Columns

    @cached_property
    def _levels(self) -> Ints:
        return self.spec.design.levels(self.columns)

    @cached_property
    def _variance(self) -> Ints:
        """The variance that each random term has, by its place among them."""
        spec = self.spec
        smooths = (spec.penalties[j].smooth for j in spec.variances)
        place = {term: own for own, smooth in enumerate(smooths) for term in spec.terms_of(smooth)}
        return np.array([place[term] for term in spec.design.random_terms], dtype=int)

    @cached_property
    def _sds(self) -> Floats:
        return self.fit.smoothing.lambdas[list(self.spec.variances)] ** -0.5

    @cached_property
    def _posterior(self) -> Floats:
        """The error of each effect in use, given the parameters of all but its own grouping."""
        design = self.spec.design
        root = self.fit.root
        errors = np.zeros(len(root))
        for term, level in zip(design.random_terms, self._levels, strict=True):
            used = term.params[0] + np.unique(level[level >= 0])
            if used.size:
                alike = [t for t in design.terms if design.basis(t) == design.basis(term)]
                given = np.delete(root, [at for t in alike for at in t.params], axis=0)
                given = given[given.any(axis=1)]
                known = linalg.orth(given.T / np.linalg.norm(given, axis=1), 1e-10)
                errors[used] = np.linalg.norm(root[used] - root[used] @ known @ known.T, axis=1)
        return errors

    def integrate(self, drawn: Uncertainty, compute: Summation) -> Floats:
        """Return an average at each row of parameters."""
        # Draws of the fitted levels' effects have their spread already, unless they are refits.
        spread = drawn.normal is not None or drawn.table is not None
        fitted = np.zeros(len(self.fit.params)) if spread else self._posterior
        sizes = self._sizes(fitted)
        most = int(np.clip(_MOST_ROWS // len(drawn.params), _FEWEST_NODES, _MOST_NODES))
        rule = _rule(sizes, most)
        found = self._summed(drawn, compute, fitted, *rule)
        if len(rule[1]) < len((fine := _rule(sizes, _MOST_NODES))[1]):
            # The few nodes that draws can afford err alike in all of them.
            point = Uncertainty(drawn.fit, k_variances=drawn.k_variances)
            found += self._summed(point, compute, fitted, *fine) - found[..., :1]
        return found

    def _sizes(self, fitted: Floats) -> Floats:
        """Return the largest spread that each variance gives a log hazard."""
        sizes = np.zeros(len(self._sds))
        terms = self.spec.design.random_terms
        for term, level, own in zip(terms, self._levels, self._variance, strict=True):
            new = self._sds[own] if (level < 0).any() else 0
            sizes[own] = max(sizes[own], new, fitted[list(term.params)].max())
        return sizes * np.sqrt(self.spec.lambda_scales[list(self.spec.variances)])

    def _summed(
        self, drawn: Uncertainty, compute: Summation, fitted: Floats, nodes: Floats, weights: Floats
    ) -> Floats:
        params = drawn.params
        sds = drawn_sds(self.spec, self.fit, drawn)
        loadings = np.zeros((len(self._sds), len(fitted)))
        for term, own in zip(self.spec.design.random_terms, self._variance, strict=True):
            loadings[own, list(term.params)] = fitted[list(term.params)]
        size = max(ROWS_AT_ONCE // len(params), 1)
        top = bottom = np.zeros(1)
        for at in range(0, len(nodes), size):
            some = nodes[at : at + size]
            shares = weights[at : at + size]
            moved = params[:, None] + some @ loadings
            new = (sds[:, None] * some)[..., self._variance]
            rows = np.concatenate([moved, new], axis=-1).reshape(len(params) * len(some), -1)
            values, divisor = compute(Rows(drawn, rows, len(some)))
            divisor = np.ones(len(rows)) if divisor is None else divisor
            top = top + values.reshape(*values.shape[:-1], -1, len(some)) @ shares
            bottom = bottom + divisor.reshape(*divisor.shape[:-1], -1, len(some)) @ shares
        return quotient((top, bottom))


def drawn_sds(spec: Specification, fit: FitOutput, drawn: Uncertainty) -> Floats:
    """Return the random effects' standard deviations at each row of parameters."""
    fitted = fit.smoothing.lambdas[list(spec.variances)] ** -0.5
    first = fit.root.shape[1]
    log_errors = list(map(_log_error, fitted, fit.smoothing.variances))
    sds = fitted * np.exp(drawn.deviates(slice(first, first + len(fitted))) * log_errors)
    if drawn.table is not None:
        sds[-len(drawn.table.sds) :] = drawn.table.sds
    return sds


def _log_error(sd: float, variance: Variance) -> float:
    """Return the standard error of the log of a standard deviation, or 0 if it was fixed."""
    if not len(variance.profile):
        return float(np.nan_to_num(variance.log_error))
    values, rises = variance.profile[variance.profile[:, 0] >= sd].T
    if not values.size:
        return 0.0
    upper = np.interp(1, np.sqrt(np.maximum.accumulate(rises.clip(0))), values)
    return float(min(np.log(upper / sd), _MOST_LOG_ERROR))


def _rule(sizes: Floats, most: int) -> tuple[Floats, Floats]:
    """Return at most so many nodes of independent standard normal effects, with their weights."""
    # So many of Gauss's points integrate the survival exp(-exp(size * z)) to 1e-4.
    counts = np.minimum(np.ceil(1.9 + 6 * sizes + 7 * sizes**2), _MOST_POINTS).astype(int)
    counts[sizes == 0] = 1
    if np.count_nonzero(sizes) == 1:
        counts = np.minimum(counts, most)
    if np.prod(counts, dtype=float) <= most:
        rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
        nodes = np.array(list(product(*(points for points, _ in rules))))
        shares = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
        return nodes, shares / shares.sum()
    from scipy.stats import qmc  # slow to import

    pairs = max(most // 2, len(sizes))
    half = special.ndtri(qmc.Sobol(len(sizes), seed=0).random_base2(int(np.ceil(np.log2(pairs)))))
    half = half @ np.linalg.inv(linalg.cholesky(half.T @ half / len(half)))  # exact to third order
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
