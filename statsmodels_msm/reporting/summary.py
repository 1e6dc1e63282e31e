"""What a summary says. `rendering` writes it as text, HTML or LaTeX."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from statsmodels_msm.inference.wald import smooth_test
from statsmodels_msm.reporting.notes import all_notes
from statsmodels_msm.reporting.rendering import Report, Section, Sheet
from statsmodels_msm.specification.options import Grid

if TYPE_CHECKING:
    from statsmodels_msm.results import MultiStateMarkovResults


def build_report(results: MultiStateMarkovResults, title: str | None, alpha: float) -> Report:
    """Gather the tables and notes of a summary."""
    groups: dict[int, int] = {}
    sheets = [_overview(results), _coefficients(results, alpha, groups)]
    notes = list(all_notes(results._spec, results._counts, results._fit))
    if groups:
        notes.append("Coefficients marked shared with the same number are one parameter.")
    if len(results.smoothing):
        sheets.append(_smooths(results))
        notes.append("A smooth's p-value tests that its term has no effect, and is approximate.")
    filled = [sheet for sheet in sheets if sheet.sections]
    return Report(title or "Multi-state Markov model", filled, notes)


def _grid(grid: Grid) -> str:
    if isinstance(grid, str):
        return grid
    return f"step {grid:g}" if isinstance(grid, float) else f"{len(grid)} times"


def _overview(results: MultiStateMarkovResults) -> Sheet:
    spec, counts, fit = results._spec, results._counts, results._fit
    unit = f" ({spec.roles.time_unit})" if spec.roles.time_unit else ""
    left = {
        "State ~ time": f"{spec.roles.state} ~ {spec.roles.time}{unit}",
        "Subjects": f"{counts.subjects:,}",
        "Intervals": f"{counts.intervals:,}",
        "States, transitions": f"{len(spec.graph.states)}, {len(spec.graph.names)}",
        "Grid": _grid(spec.grid),
        "Covariance": fit.cov_type + (f" ({fit.clusters:,} groups)" if fit.clusters else ""),
    }
    if spec.roles.weights is not None:
        left["Sum of weights"] = (
            f"{counts.total_weight:,.6g}"
            if counts.total_weight < 1e5
            else f"{counts.total_weight:,.0f}"
        )
    right = {
        "Log-likelihood": f"{fit.llf:.3f}",
        "Free parameters": str(results.model.k_free),
        "Effective df (edf)": f"{fit.edf:.2f}",
        "AIC": f"{results.aic:.2f}",
    }
    if f"{results.aic_unpenalized:.2f}" != right["AIC"]:
        left["Penalised log-lik."] = f"{fit.llf_penalized:.3f}"
        right["AIC, unpenalised"] = f"{results.aic_unpenalized:.2f}"
    right["BIC"] = f"{results.bic:.2f}"
    right["Converged"] = f"{'yes' if fit.converged else 'NO'}, {fit.iterations} iterations"
    count = max(len(left), len(right))
    sides = [[*side.items(), *[("", "")] * (count - len(side))] for side in (left, right)]
    return Sheet(None, "lrlr", [Section("", [[*a, *b] for a, b in zip(*sides, strict=True)])])


def _number(value: float, size: float) -> str:
    """Write four decimals, unless they would hide a number of this size."""
    if np.isnan(value):
        return ""
    if value == 0 or (size >= 5e-4 and abs(value) < 1e5):
        return f"{value:.4f}"
    return f"{value:.2e}"


def _pvalue(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _coefficients(results: MultiStateMarkovResults, alpha: float, groups: dict[int, int]) -> Sheet:
    spec, fit = results._spec, results._fit
    design, limits = spec.design, results.conf_int(alpha).to_numpy()
    error, z, p = (part.to_numpy() for part in (results.bse, results.tvalues, results.pvalues))
    sections = [Section(name, []) for name in spec.graph.names]
    for term in design.terms:
        section = sections[term.transition]
        for at in () if design.basis(term) else term.params:
            value, tied = fit.params[at], spec.parameters.tied_to(at)
            row, mark = [_number(value, abs(value)), "", "", "", "", ""], ""
            if spec.parameters.fixed[at]:
                mark = "fixed"
            elif fit.undetermined[at]:
                mark = "unidentified"
            else:
                coef, se, low, high = (
                    _number(x, error[at]) for x in (value, error[at], *limits[at])
                )
                row = [coef, se, f"{z[at]:.2f}", _pvalue(p[at]), low, high]
                if len(tied) > 1:
                    mark = f"shared {groups.setdefault(tied[0], len(groups) + 1)}"
                elif _constrained(results, at):
                    mark = "constrained"
            section.rows.append([design.names[at][len(section.heading) + 1 :], *row, mark])
    header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", ""]
    return Sheet(header, "lrrrrrrl", [section for section in sections if section.rows]).trimmed()


def _constrained(results: MultiStateMarkovResults, param: int) -> bool:
    basis = results._spec.parameters.basis
    return bool(np.count_nonzero(basis[:, basis[param] != 0].any(axis=1)) > 1)


def _smooths(results: MultiStateMarkovResults) -> Sheet:
    spec, fit, rows = results._spec, results._fit, []
    for j, smooth in enumerate(spec.parameters.smooths):
        test, terms = smooth_test(spec, fit, j), [spec.design.terms[at] for at in smooth.terms]
        chosen = fit.smoothing.chosen_by[j]
        numbers = [
            f"{fit.smoothing.lambdas[j]:.3g}",
            chosen if chosen == "fixed" else chosen.upper(),
            f"{fit.smoothing.edf[j]:.2f}",
            "" if np.isnan(test.statistic) else f"{test.statistic:.2f}",
            str(test.df),
            _pvalue(test.pvalue),
        ]
        mark = "shared" if len(terms) > 1 else ""
        mark = "unidentified" if fit.undetermined[list(terms[0].params)].any() else mark
        rows += [[spec.design.label(term), *numbers, mark] for term in terms]
    header = ["Smooth", "lambda", "by", "edf", "chi2", "df", "P>chi2", ""]
    return Sheet(header, "lrrrrrrl", [Section("", rows)]).trimmed()
