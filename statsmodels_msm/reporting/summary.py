"""What a summary says. `rendering` writes it as text, HTML or LaTeX."""

import numpy as np

from statsmodels_msm.fitting.record import FitRecord, FittedModel
from statsmodels_msm.inference.wald import coefficients, smooth_test
from statsmodels_msm.reporting.notes import all_notes
from statsmodels_msm.reporting.rendering import Report, Section, Sheet
from statsmodels_msm.specification.options import Grid
from statsmodels_msm.specification.specification import Specification


def build_report(fitted: FittedModel, title: str | None, alpha: float) -> Report:
    """Gather the tables and notes of a summary."""
    spec, _, fit = fitted
    groups: dict[int, int] = {}
    sheets = [_overview(fitted), _coefficients(spec, fit, alpha, groups)]
    notes = list(all_notes(*fitted))
    if groups:
        notes.append("Coefficients marked shared with the same number are one parameter.")
    if spec.penalties:
        sheets.append(_smooths(spec, fit))
        notes.append("A smooth's p-value tests that its term has no effect, and is approximate.")
    filled = [sheet for sheet in sheets if sheet.sections]
    return Report(title or "Multi-state Markov model", filled, notes)


def _grid(grid: Grid) -> str:
    if isinstance(grid, str):
        return grid
    return f"step {grid:g}" if isinstance(grid, float) else f"{len(grid)} times"


def _overview(fitted: FittedModel) -> Sheet:
    spec, counts, fit = fitted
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
        "Free parameters": str(spec.parameters.k_free),
        "Effective df (edf)": f"{fit.edf:.2f}",
        "AIC": f"{fit.aic:.2f}",
    }
    if f"{fit.aic_unpenalized:.2f}" != right["AIC"]:
        left["Penalised log-lik."] = f"{fit.llf_penalized:.3f}"
        right["AIC, unpenalised"] = f"{fit.aic_unpenalized:.2f}"
    right["BIC"] = f"{fitted.bic:.2f}"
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


def _coefficients(
    spec: Specification, fit: FitRecord, alpha: float, groups: dict[int, int]
) -> Sheet:
    design, (error, z, p, lower, upper) = spec.design, coefficients(fit, alpha)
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
                    _number(x, error[at]) for x in (value, error[at], lower[at], upper[at])
                )
                row = [coef, se, f"{z[at]:.2f}", _pvalue(p[at]), low, high]
                if len(tied) > 1:
                    mark = f"shared {groups.setdefault(tied[0], len(groups) + 1)}"
                elif _constrained(spec, at):
                    mark = "constrained"
            section.rows.append([design.names[at][len(section.heading) + 1 :], *row, mark])
    header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", ""]
    return Sheet(header, "lrrrrrrl", [section for section in sections if section.rows]).trimmed()


def _constrained(spec: Specification, param: int) -> bool:
    basis = spec.parameters.basis
    return bool(np.count_nonzero(basis[:, basis[param] != 0].any(axis=1)) > 1)


def _smooths(spec: Specification, fit: FitRecord) -> Sheet:
    rows = []
    for j, smooth in enumerate(spec.parameters.smooths):
        test, terms = smooth_test(spec, fit, j), [spec.design.terms[at] for at in smooth.terms]
        own = spec.lambdas_of(j)
        chosen = dict.fromkeys(fit.smoothing.chosen_by[at] for at in own)
        numbers = [
            ", ".join(f"{value:.3g}" for value in fit.smoothing.lambdas[own]),
            ", ".join(by if by == "fixed" else by.upper() for by in chosen),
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
