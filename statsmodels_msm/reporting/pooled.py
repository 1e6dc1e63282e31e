"""The summary of fits that are pooled by Rubin's rules."""

from collections.abc import Iterator, Sequence

import pandas as pd

from statsmodels_msm._messages import listing
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.reporting.coefficients import split_name
from statsmodels_msm.reporting.rendering import Number, Report, Rows, Sheet
from statsmodels_msm.reporting.summary import limit_headers, number_text, pvalue_text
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
    first = fits[0]
    design = first.spec.design
    sections: dict[str, Rows] = {}
    for name, (value, error, t, df, p, lower, upper, missing) in table.iterrows():
        size = error if error > 0 else abs(value)
        coef, se, *limits = (number_text(x, size) for x in (value, error, lower, upper))
        if error > 0:
            test = [Number(t, ".2f"), Number(df, ".0f"), pvalue_text(p)]
            cells = [coef, se, *test, *limits, Number(missing, ".2f"), ""]
        else:
            cells = [coef, *[""] * 7, "fixed" if error == 0 else "unidentified"]
        heading, label = split_name(design, design.names.index(str(name)))
        sections.setdefault(heading, []).append([label, *cells])
    header = ["", "coef", "std err", "t", "df", "P>|t|", *limit_headers(alpha), "FMI", ""]
    sizes = [one.counts.subjects for one in fits]
    subjects = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    overview = [
        ["Imputations", str(len(fits)), "Subjects", subjects],
        ["Covariance", first.fit.cov_type, "Grid", describe_grid(first.spec.grid)],
    ]
    sheets = [Sheet(None, "lrlr", {"": overview}), Sheet(header, "lrrrrrrrrl", sections, trim=True)]
    return Report(title or "Pooled multi-state model", sheets, list(_notes(fits, table, cautions)))


def _notes(fits: Sequence[FittedModel], table: pd.DataFrame, cautions: list[str]) -> Iterator[str]:
    if failed := sum(not one.fit.converged for one in fits):
        yield f"{failed} of the fits did not converge."
    yield from (f"In the first fit: {note}" for note in cautions)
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
