"""What the summary of a fit, or of pooled fits, says. `rendering` writes it out."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference import wald
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.inference.frailty import lone_loadings
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.hidden_states import typical_predictors
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import Uncertainty, is_open
from statsmodels_msm.reporting import survey
from statsmodels_msm.reporting.coefficients import printed_name, shortened, split_name
from statsmodels_msm.reporting.rendering import Number, Report, Rows, Sheet
from statsmodels_msm.specification.options import describe_grid
from statsmodels_msm.specification.specification import Specification

_Tests = dict[int, wald.ChiSquare]  # by smooth

_MUCH_MISSING = 100  # imputations for each unit of missing information, by White et al. (2011)


def build_report(
    fitted: FittedModel,
    title: str | None,
    alpha: float,
    t_df: float | None,
    notes: list[str],
    frailty_sds: Floats,
) -> Report:
    """Gather the tables of a summary, and add to its notes. With `t_df`, tests are by t and F."""
    spec = fitted.spec
    fit = fitted.fit
    tests = wald.smooth_tests(spec, fit)
    groups: dict[int, int] = {}
    sheets = [
        _overview(fitted),
        _coefficients(spec, fit, alpha, t_df, groups),
        _hidden(spec, fit, alpha, t_df),
        _curves(spec, fit, tests, t_df),
        _variances(spec, fit, tests, alpha),
        _frailty(spec, frailty_sds, alpha),
        _priors(spec, fit),
    ]
    if t_df is not None:
        notes.append(f"Tests and intervals are by t and F, on {t_df:,.6g} degrees of freedom.")
    if groups:
        notes.append("Coefficients marked shared with the same number are one parameter.")
    if spec.curves:
        notes.append("A smooth's p-value tests that its term has no effect, and is approximate.")
    return Report(title or spec.title, sheets, notes + fitted.notes())


def _overview(fitted: FittedModel) -> Sheet:
    spec = fitted.spec
    counts = fitted.counts
    fit = fitted.fit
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
    if fit.by_design:
        left |= survey.overview(fit.by_design)
    elif spec.roles.weights is not None:
        form = ",.6g" if counts.total_weight < 1e5 else ",.0f"
        left["Sum of weights"] = format(counts.total_weight, form)
    right = {
        "Log-likelihood": f"{fit.llf:.3f}",
        "Free parameters": str(spec.parameters.k_free),
        "Effective df (edf)": f"{fit.edf:.2f}",
        "AIC": f"{fitted.aic:.2f}",
    }
    if f"{fit.aic_unpenalized:.2f}" != right["AIC"]:
        left["Penalised log-lik."] = f"{fit.llf_penalized:.3f}"
        right["AIC, unpenalised"] = f"{fit.aic_unpenalized:.2f}"
    left |= {name: f"{value:.3f}" for name, value in fitted.more_figures().items()}
    if fitted.has_bic:
        right["BIC"] = f"{fitted.bic:.2f}"
    right["Converged"] = f"{'yes' if fit.converged else 'NO'}, {fit.iterations} iterations"
    rows = [[*a, *b] for a, b in zip_longest(left.items(), right.items(), fillvalue=("", ""))]
    return Sheet(None, "lrlr", {"": rows})


def _number_text(value: float, size: float) -> str:
    """Write four decimals, unless they would hide a number of this size."""
    if np.isnan(value):
        return ""
    return Number(value, ".4f" if value == 0 or (size >= 5e-4 and abs(value) < 1e5) else ".2e")


def _pvalue_text(value: float) -> str:
    return "" if np.isnan(value) else Number(value, ".3f", "<0.001" if value < 0.001 else None)


def _limit_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coefficients(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None, groups: dict[int, int]
) -> Sheet:
    """Tabulate the unpenalised terms. `groups` gains a number for each shared parameter."""
    design = spec.design
    error, z, p, lower, upper = wald.coefficients(fit, alpha, t_df)
    more = {"deff": fit.by_design.effects} if fit.by_design else {}
    lone = lone_loadings(spec)
    sections: dict[str, Rows] = {
        printed_name(design, at): [] for at in range(len(design.predictors))
    }
    for at in [at for term in design.terms if not design.basis(term) for at in term.params]:
        value = fit.params[at]
        if spec.parameters.fixed[at] or fit.undetermined[at]:
            mark = "fixed" if spec.parameters.fixed[at] else "unidentified"
            cells = [_number_text(value, abs(value)), *[""] * (5 + len(more)), mark]
        else:
            numbers = value, error[at], lower[at], upper[at]
            coef, se, *limits = (_number_text(x, error[at]) for x in numbers)
            mark = _tie(spec, at, groups)
            cells = [coef, se, Number(z[at], ".2f"), _pvalue_text(p[at]), *limits]
            if lone[at]:
                cells[2:] = [""] * 4
            cells += [*(Number(own[at], ".2f") for own in more.values()), mark]
        heading, label = split_name(design, at)
        sections[heading].append([label, *cells])
    test = "z" if t_df is None else "t"
    header = ["", "coef", "std err", test, f"P>|{test}|", *_limit_headers(alpha), *more, ""]
    return Sheet(header, f"l{'r' * (len(header) - 2)}l", sections, trim=True)


def _tie(spec: Specification, param: int, groups: dict[int, int]) -> str:
    tied = spec.parameters.tied_to(param)
    if len(tied) > 1:
        return f"shared {groups.setdefault(tied[0], len(groups) + 1)}"
    basis = spec.parameters.basis
    together = basis[:, basis[param] != 0].any(axis=1)
    return "constrained" if together.sum() > 1 else ""


def _hidden(spec: Specification, fit: FitOutput, alpha: float, t_df: float | None) -> Sheet:
    """Tabulate probabilities, means and standard deviations, at the covariates' means."""
    drawn = Uncertainty(fit, "delta")
    sections: dict[str, Rows] = {}
    for submodel in spec.observation.submodels:
        eta = typical_predictors(spec, submodel, drawn.params)
        for heading, label, values, bounds in submodel.natural(eta):
            slopes, flat, _ = drawn.split(values)
            error = np.nan if is_open(values[0], flat) else float(np.linalg.norm(slopes))
            steps = wald.critical_value(alpha, t_df) * error * np.array([[-1, 1]])
            limits = Range(*bounds).stepped(values[:1], steps)[0]
            size = error if error > 0 else max(abs(values[0]), 1e-3)
            cells = [_number_text(x, size) for x in (values[0], error, *limits)]
            sections.setdefault(heading, []).append([label, *cells])
    header = ["Hidden states", "estimate", "std err", *_limit_headers(alpha)]
    return Sheet(header, "lrrrr", sections)


def _chosen_by(fit: FitOutput, lambdas: list[int]) -> str:
    ways = dict.fromkeys(fit.smoothing.chosen_by[at] for at in lambdas)
    return ", ".join(way if way == "fixed" else way.upper() for way in ways)


def _curves(spec: Specification, fit: FitOutput, tests: _Tests, t_df: float | None) -> Sheet:
    rows = []
    for j in spec.curves:
        test = tests[j]
        own = spec.lambdas_of(j)
        lambdas = [Number(value, ".3g") for value in fit.smoothing.lambdas[own]]
        cells = [
            lambdas[0] if len(own) == 1 else ", ".join(lambdas),
            _chosen_by(fit, own),
            Number(fit.smoothing.edf[j], ".2f"),
            "" if np.isnan(test.statistic) else Number(test.statistic, ".2f"),
            Number(test.df, "d"),
            _pvalue_text(test.pvalue(t_df)),
        ]
        terms = spec.terms_of(j)
        mark = "shared" if len(terms) > 1 else ""
        if fit.undetermined[list(terms[0].params)].any():
            mark = "unidentified"
        rows += [[shortened(spec.design.label(term)), *cells, mark] for term in terms]
    tail = "P>chi2" if t_df is None else "P>F"
    header = ["Smooth", "lambda", "by", "edf", "chi2", "df", tail, ""]
    return Sheet(header, "lrrrrrrl", {"": rows}, trim=True)


def _variances(spec: Specification, fit: FitOutput, tests: _Tests, alpha: float) -> Sheet:
    rows = []
    for at, sds in wald.standard_deviations(spec, fit, alpha).items():
        j = spec.penalties[at].smooth
        terms = spec.terms_of(j)
        cells = [
            Number(len(terms[0].params), "d"),
            _chosen_by(fit, [at]),
            Number(fit.smoothing.edf[j], ".1f"),
            *(_number_text(sd, np.nanmax(sds)) for sd in sds),
            _pvalue_text(tests[j].pvalue()),
            "shared" if len(terms) > 1 else "",
        ]
        rows += [[spec.design.label(term), *cells] for term in terms]
    header = ["Random effect", "levels", "by", "edf", "sd", *_limit_headers(alpha), "P", ""]
    return Sheet(header, "lrrrrrrrl", {"": rows}, trim=True)


def _frailty(spec: Specification, sds: Floats, alpha: float) -> Sheet:
    rows = [
        [spec.design.names[at], *(_number_text(sd, 1) for sd in own)]
        for at, own in zip(spec.design.loadings, sds, strict=True)
    ]
    return Sheet(["Frailty", "sd", *_limit_headers(alpha)], "lrrr", {"": rows})


def _priors(spec: Specification, fit: FitOutput) -> Sheet:
    rows = [
        [spec.design.names[param], _number_text(mean, sd), _number_text(sd, sd)]
        for param, mean, sd in zip(*fit.prior, strict=True)
    ]
    return Sheet(["Normal prior", "mean", "sd"], "lrr", {"": rows})


def pooled_report(
    fits: list[FittedModel], table: pd.DataFrame, title: str | None, alpha: float, notes: list[str]
) -> Report:
    """Lay out a table with a row for each pooled parameter. `notes` are the first fit's."""
    first = fits[0]
    design = first.spec.design
    sections: dict[str, Rows] = {}
    for name, (value, error, t, df, p, lower, upper, missing) in table.iterrows():
        size = error if error > 0 else abs(value)
        coef, se, *limits = (_number_text(x, size) for x in (value, error, lower, upper))
        if error > 0:
            test = [Number(t, ".2f"), Number(df, ".0f"), _pvalue_text(p)]
            cells = [coef, se, *test, *limits, Number(missing, ".2f"), ""]
        else:
            cells = [coef, *[""] * 7, "fixed" if error == 0 else "unidentified"]
        heading, label = split_name(design, design.names.index(str(name)))
        sections.setdefault(heading, []).append([label, *cells])
    header = ["", "coef", "std err", "t", "df", "P>|t|", *_limit_headers(alpha), "FMI", ""]
    sizes = [one.counts.subjects for one in fits]
    subjects = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    overview = [
        ["Imputations", str(len(fits)), "Subjects", subjects],
        ["Covariance", first.fit.cov_type, "Grid", describe_grid(first.spec.grid)],
    ]
    sheets = [Sheet(None, "lrlr", {"": overview}), Sheet(header, "lrrrrrrrrl", sections, trim=True)]
    notes = list(_pooled_notes(fits, table, notes))
    return Report(title or "Pooled multi-state model", sheets, notes)


def _pooled_notes(fits: list[FittedModel], table: pd.DataFrame, notes: list[str]) -> Iterator[str]:
    if failed := sum(not one.fit.converged for one in fits):
        yield f"{failed} of the fits did not converge."
    yield from (f"In the first fit: {note}" for note in notes)
    yield "FMI is the fraction of missing information: the share of a variance that is due to it."
    design = fits[0].spec.design
    if left_out := design.shown_names(~pd.Index(design.names).isin(table.index)):
        yield (
            "Not pooled, as each fit has its own basis or levels: "
            f"{listing(left_out, quote=False)}. Predictions pool them."
        )
    most = table["missing"].max()
    if most * _MUCH_MISSING > 2 * len(fits):
        yield (
            f"With an FMI of {most:.2f}, about {most * _MUCH_MISSING:.0f} imputations would make "
            "p-values repeatable."
        )
