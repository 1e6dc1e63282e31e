"""What a summary says. `rendering` writes it as text, HTML or LaTeX."""

import numpy as np

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.fitted import CONDITIONAL_CRITERIA, FittedModel
from statsmodels_msm.inference.wald import coefficients, smooth_test
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.reporting.coefficients import shortened
from statsmodels_msm.reporting.hidden import natural_table
from statsmodels_msm.reporting.notes import all_notes
from statsmodels_msm.reporting.rendering import Number, Report, Section, Sheet
from statsmodels_msm.reporting.variances import variance_components
from statsmodels_msm.specification.options import describe_grid
from statsmodels_msm.specification.specification import Specification


def build_report(
    fitted: FittedModel,
    title: str | None,
    alpha: float,
    t_df: float | None,
    observed: Floats | None,
    on_grid: str,
) -> Report:
    """Gather the tables and notes of a summary. With `t_df`, tests are by t and F."""
    spec, _, fit = fitted
    groups: dict[int, int] = {}
    sheets = [_overview(fitted), _coefficients(spec, fit, alpha, t_df, groups)]
    notes = list(all_notes(*fitted, observed, on_grid))
    if spec.observation.submodels:
        sheets.append(_hidden(spec, fit, alpha, t_df))
    if t_df is not None:
        notes.append(f"Tests and intervals are by t and F, on {t_df:,.6g} degrees of freedom.")
    if groups:
        notes.append("Coefficients marked shared with the same number are one parameter.")
    if len(spec.penalties) > len(spec.variances):
        sheets.append(_smooths(spec, fit, t_df))
        notes.append("A smooth's p-value tests that its term has no effect, and is approximate.")
    if spec.variances:
        sheets.append(_variances(spec, fit, alpha))
        notes.append(
            "Coefficients are conditional on the random effects. A variance's p-value is from "
            "the REML likelihood ratio, by Laplace's approximation."
        )
        notes.append(
            "AIC and BIC use the marginal log-likelihood, with the random effects integrated out, "
            f"on {fitted.df_marginal:.4g} degrees of freedom. The unpenalised AIC is conditional."
            if fitted.marginal
            else CONDITIONAL_CRITERIA
        )
    if fit.prior.params.size:
        sheets.append(_priors(spec, fit))
    kind = "hidden Markov model" if spec.observation else "Markov model"
    kind += " with phases" * bool(spec.graph.phases)
    filled = [sheet for sheet in sheets if sheet.sections]
    return Report(title or f"Multi-state {kind}", filled, notes)


def _overview(fitted: FittedModel) -> Sheet:
    spec, counts, fit = fitted
    unit = f" ({spec.roles.time_unit})" if spec.roles.time_unit else ""
    state = "" if spec.roles.state is None else spec.roles.state
    left = {
        "State ~ time": f"{state} ~ {spec.roles.time}{unit}",
        "Subjects": f"{counts.subjects:,}",
        "Intervals": f"{counts.intervals:,}",
        "States, transitions": f"{len(spec.graph.states)}, {len(spec.graph.names)}",
        "Grid": describe_grid(spec.grid),
        "Covariance": fit.sampling.describe(fit.cov_type),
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
        "AIC": f"{fitted.aic:.2f}",
    }
    if f"{fit.aic_unpenalized:.2f}" != right["AIC"]:
        left["Penalised log-lik."] = f"{fit.llf_penalized:.3f}"
        right["AIC, unpenalised"] = f"{fit.aic_unpenalized:.2f}"
    if fitted.marginal:
        left["Marginal log-lik."] = f"{fitted.llf_marginal:.3f}"
    right["BIC"] = f"{fitted.bic:.2f}"
    right["Converged"] = f"{'yes' if fit.converged else 'NO'}, {fit.iterations} iterations"
    count = max(len(left), len(right))
    sides = [[*side.items(), *[("", "")] * (count - len(side))] for side in (left, right)]
    return Sheet(None, "lrlr", [Section("", [[*a, *b] for a, b in zip(*sides, strict=True)])])


def number_text(value: float, size: float) -> str:
    """Write four decimals, unless they would hide a number of this size."""
    if np.isnan(value):
        return ""
    return Number(value, ".4f" if value == 0 or (size >= 5e-4 and abs(value) < 1e5) else ".2e")


def pvalue_text(value: float) -> str:
    """Write three decimals, or that it is less."""
    return "" if np.isnan(value) else Number(value, ".3f", "<0.001" if value < 0.001 else None)


def _coefficients(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None, groups: dict[int, int]
) -> Sheet:
    design, (error, z, p, lower, upper) = spec.design, coefficients(fit, alpha, t_df)
    sections = {name: Section(name, []) for name in design.predictor_names}
    for term in design.terms:
        section = sections[design.predictor_of(term).name]
        for at in () if design.basis(term) else term.params:
            value, tied = fit.params[at], spec.parameters.tied_to(at)
            row, mark = [number_text(value, abs(value)), "", "", "", "", ""], ""
            if spec.parameters.fixed[at]:
                mark = "fixed"
            elif fit.undetermined[at]:
                mark = "unidentified"
            else:
                coef, se, low, high = (
                    number_text(x, error[at]) for x in (value, error[at], lower[at], upper[at])
                )
                row = [coef, se, Number(z[at], ".2f"), pvalue_text(p[at]), low, high]
                if len(tied) > 1:
                    mark = f"shared {groups.setdefault(tied[0], len(groups) + 1)}"
                elif _constrained(spec, at):
                    mark = "constrained"
            section.rows.append(
                [shortened(design.names[at][len(section.heading) + 1 :]), *row, mark]
            )
    test = "z" if t_df is None else "t"
    header = [
        "",
        "coef",
        "std err",
        test,
        f"P>|{test}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "",
    ]
    return Sheet(
        header, "lrrrrrrl", [section for section in sections.values() if section.rows]
    ).trimmed()


def _hidden(spec: Specification, fit: FitOutput, alpha: float, t_df: float | None) -> Sheet:
    sections: dict[str, Section] = {}
    for heading, label, *numbers in natural_table(spec, fit, alpha, t_df).itertuples(index=False):
        size = numbers[1] if numbers[1] > 0 else max(abs(numbers[0]), 1e-3)
        sections.setdefault(heading, Section(heading, [])).rows.append(
            [label, *(number_text(x, size) for x in numbers)]
        )
    header = ["Hidden states", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Sheet(header, "lrrrr", list(sections.values()))


def _constrained(spec: Specification, param: int) -> bool:
    basis = spec.parameters.basis
    return bool(np.count_nonzero(basis[:, basis[param] != 0].any(axis=1)) > 1)


def _smooths(spec: Specification, fit: FitOutput, t_df: float | None) -> Sheet:
    rows = []
    for j, smooth in enumerate(spec.parameters.smooths):
        test, terms = smooth_test(spec, fit, j), [spec.design.terms[at] for at in smooth.terms]
        own = spec.lambdas_of(j)
        if own[0] in spec.variances:
            continue
        chosen = dict.fromkeys(fit.smoothing.chosen_by[at] for at in own)
        lambdas = [Number(value, ".3g") for value in fit.smoothing.lambdas[own]]
        numbers = [
            lambdas[0] if len(own) == 1 else ", ".join(lambdas),
            ", ".join(by if by == "fixed" else by.upper() for by in chosen),
            Number(fit.smoothing.edf[j], ".2f"),
            "" if np.isnan(test.statistic) else Number(test.statistic, ".2f"),
            Number(test.df, "d"),
            pvalue_text(test.pvalue(t_df)),
        ]
        mark = "shared" if len(terms) > 1 else ""
        mark = "unidentified" if fit.undetermined[list(terms[0].params)].any() else mark
        rows += [[shortened(spec.design.label(term)), *numbers, mark] for term in terms]
    header = [
        "Smooth",
        "lambda",
        "by",
        "edf",
        "chi2",
        "df",
        "P>chi2" if t_df is None else "P>F",
        "",
    ]
    return Sheet(header, "lrrrrrrl", [Section("", rows)]).trimmed()


def _variances(spec: Specification, fit: FitOutput, alpha: float) -> Sheet:
    table, rows = variance_components(spec, fit, alpha), []
    for j, first in spec.variances.items():
        smooth, by = spec.penalties[j].smooth, fit.smoothing.chosen_by[j]
        terms = spec.parameters.smooths[smooth].terms
        for name in (spec.design.label(spec.design.terms[at]) for at in terms):
            sd, lower, upper = (
                number_text(x, max(table.loc[name].max(), 0)) for x in table.loc[name]
            )
            edf, test = Number(fit.smoothing.edf[smooth], ".1f"), smooth_test(spec, fit, smooth)
            numbers = [Number(len(first.params), "d"), by if by == "fixed" else by.upper(), edf]
            mark = "shared" if len(terms) > 1 else ""
            rows.append([name, *numbers, sd, lower, upper, pvalue_text(test.pvalue()), mark])
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    header = ["Random effect", "levels", "by", "edf", "sd", *limits, "P", ""]
    return Sheet(header, "lrrrrrrrl", [Section("", rows)]).trimmed()


def _priors(spec: Specification, fit: FitOutput) -> Sheet:
    rows = [
        [spec.design.names[param], number_text(mean, sd), number_text(sd, sd)]
        for param, mean, sd in zip(*fit.prior, strict=True)
    ]
    return Sheet(["Normal prior", "mean", "sd"], "lrr", [Section("", rows)])
