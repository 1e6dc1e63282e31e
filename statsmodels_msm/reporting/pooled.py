"""The summary of fits that are pooled by Rubin's rules."""

from collections.abc import Sequence

import pandas as pd

from statsmodels_msm._messages import listing
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.reporting.coefficients import shortened
from statsmodels_msm.reporting.rendering import Number, Report, Section, Sheet
from statsmodels_msm.reporting.summary import number_text, pvalue_text
from statsmodels_msm.specification.options import describe_grid

_MUCH_MISSING = 100  # imputations for each unit of missing information, by White et al. (2011)


def pooled_report(
    fits: Sequence[FittedModel],
    table: pd.DataFrame,
    title: str | None,
    alpha: float,
    cautions: list[str],
) -> Report:
    """Lay out a table with a row for each pooled parameter."""
    design, count, sections = fits[0].spec.design, len(fits), dict[str, Section]()
    for name, (value, error, t, df, p, lower, upper, missing) in table.iterrows():
        heading = design.predictor_names[design.predictor[design.names.index(str(name))]]
        coef, se, low, high = (
            number_text(x, error if error > 0 else abs(value)) for x in (value, error, lower, upper)
        )
        row = [
            coef,
            se,
            Number(t, ".2f"),
            Number(df, ".0f"),
            pvalue_text(p),
            low,
            high,
            Number(missing, ".2f"),
        ]
        row = (
            [*row, ""]
            if error > 0
            else [coef, *[""] * 7, "fixed" if error == 0 else "unidentified"]
        )
        sections.setdefault(heading, Section(heading, [])).rows.append(
            [shortened(str(name)[len(heading) + 1 :]), *row]
        )
    header = [
        "",
        "coef",
        "std err",
        "t",
        "df",
        "P>|t|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "FMI",
        "",
    ]
    subjects = " to ".join(
        dict.fromkeys(f"{pick(one.counts.subjects for one in fits):,}" for pick in (min, max))
    )
    overview = [
        ["Imputations", str(count), "Subjects", subjects],
        ["Covariance", fits[0].fit.cov_type, "Grid", describe_grid(fits[0].spec.grid)],
    ]
    notes = [
        "FMI is the fraction of missing information: the share of a variance that is due to it."
    ]
    notes[:0] = (f"In the first fit: {note}" for note in cautions)
    if failed := sum(not one.fit.converged for one in fits):
        notes.insert(0, f"{failed} of the fits did not converge.")
    left_out = design.shown_names(~pd.Index(design.names).isin(table.index))
    if left_out:
        notes.append(
            f"Not pooled, as each fit has its own basis or levels: "
            f"{listing(left_out, quote=False)}. "
            "Predictions pool them."
        )
    if (most := table["missing"].max()) * _MUCH_MISSING > 2 * count:
        notes.append(
            f"With an FMI of {most:.2f}, about {most * _MUCH_MISSING:.0f} imputations would make "
            f"p-values repeatable."
        )
    sheets = [
        Sheet(None, "lrlr", [Section("", overview)]),
        Sheet(header, "lrrrrrrrrl", list(sections.values())).trimmed(),
    ]
    return Report(
        title or "Pooled multi-state model", [one for one in sheets if one.sections], notes
    )
