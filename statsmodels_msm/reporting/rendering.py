"""A report as text, HTML, LaTeX or CSV. The user's labels stay text in each."""

import csv
import html
import io
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_LEAST_WIDTH = 78
_ROWS_ON_A_PAGE = 36
_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        "≤": r"\ensuremath{\leq}",
        "≥": r"\ensuremath{\geq}",
    }
)


class Section(NamedTuple):
    """Rows under one heading, which may be empty."""

    heading: str
    rows: list[list[str]]


class Sheet(NamedTuple):
    """One table. `align` has an 'l' or an 'r' for each column."""

    header: list[str] | None
    align: str
    sections: list[Section]

    def trimmed(self) -> "Sheet":
        """Drop the last column if it is empty."""
        if self.header is None or any(row[-1] for row in self.flat_rows()):
            return self
        sections = [Section(s.heading, [row[:-1] for row in s.rows]) for s in self.sections]
        return Sheet(self.header[:-1], self.align[:-1], sections)

    def flat_rows(self) -> list[list[str]]:
        """Return the rows, each named with its heading."""
        return [
            [f"{heading}:{row[0]}" if heading else row[0], *row[1:]]
            for heading, rows in self.sections
            for row in rows
        ]


@dataclass(frozen=True)
class Report:
    """A title, tables and notes."""

    title: str
    sheets: list[Sheet]
    notes: list[str]


def _widths(sheet: Sheet) -> list[int]:
    rows = [
        [f"  {row[0]}" if s.heading else row[0], *row[1:]] for s in sheet.sections for row in s.rows
    ]
    return [
        max(map(len, column)) for column in zip(*rows, *filter(None, [sheet.header]), strict=True)
    ]


def _text_lines(sheet: Sheet, width: int) -> Iterator[str]:
    widths = _widths(sheet)
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    stretched = [at for at, side in enumerate(sheet.align) if side == "r"]
    for rank, at in enumerate(stretched):
        widths[at] += spare // len(stretched) + (rank < spare % len(stretched))

    def line(cells: list[str]) -> str:
        laid = zip(cells, widths, sheet.align, strict=True)
        return "  ".join(c.ljust(w) if side == "l" else c.rjust(w) for c, w, side in laid).rstrip()

    if sheet.header:
        yield from (line(sheet.header), "-" * width)
    for heading, rows in sheet.sections:
        if heading:
            yield heading
        yield from (line([f"  {row[0]}" if heading else row[0], *row[1:]]) for row in rows)


def _html_lines(sheet: Sheet) -> Iterator[str]:
    def line(cells: list[str], tag: str) -> str:
        sides = ["left" if side == "l" else "right" for side in sheet.align]
        laid = (
            f'<{tag} style="text-align:{side};padding:0 0.6em">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(laid)}</tr>"

    if sheet.header:
        yield line(sheet.header, "th")
    for heading, rows in sheet.sections:
        if heading:
            span = f'colspan="{len(sheet.align)}" style="text-align:left"'
            yield f"<tr><th {span}>{html.escape(heading)}</th></tr>"
        yield from (line(row, "td") for row in rows)


def _tex(text: str) -> str:
    return r"\ensuremath{\rightarrow}".join(part.translate(_LATEX) for part in text.split("->"))


def _latex_lines(sheet: Sheet) -> Iterator[str]:
    """Yield plain tabulars, which need no package; a long one is split to fit pages."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_tex, cells)) + r" \\"

    opening = [rf"\begin{{tabular}}{{{sheet.align}}}", r"\hline"]
    opening += [line(sheet.header), r"\hline"] if sheet.header else []
    closing, used = [r"\hline", r"\end{tabular}", r"\par\medskip"], 0
    yield from opening
    for heading, rows in sheet.sections:
        if used and used + len(rows) > _ROWS_ON_A_PAGE:
            yield from closing + opening
            used = 0
        used += len(rows) + 1
        if heading:
            yield rf"\multicolumn{{{len(sheet.align)}}}{{l}}{{\textbf{{{_tex(heading)}}}}} \\"
        yield from ((r"\quad " if heading else "") + line(row) for row in rows)
    yield from closing


class _Rendered(ABC):
    """The output methods that statsmodels' two kinds of summary share."""

    _report: Report

    @abstractmethod
    def _notes(self) -> list[str]:
        """Return the notes, from where statsmodels adds to them."""

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return plain text."""
        report = self._report
        width = max(_LEAST_WIDTH, *(sum(w) + 2 * (len(w) - 1) for w in map(_widths, report.sheets)))
        lines = [report.title.center(width).rstrip(), "=" * width]
        for sheet in report.sheets:
            lines += [*_text_lines(sheet, width), "=" * width]
        for note in self._notes():
            lines += textwrap.wrap(
                note, width, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return HTML tables, and the notes as a list."""
        lines = [f"<p><strong>{html.escape(self._report.title)}</strong></p>"]
        for sheet in self._report.sheets:
            lines += [
                '<table class="simpletable" style="margin-bottom:1em">',
                *_html_lines(sheet),
                "</table>",
            ]
        return "\n".join(
            [*lines, "<ul>", *(f"<li>{html.escape(n)}</li>" for n in self._notes()), "</ul>"]
        )

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX tabulars, and the notes as paragraphs."""
        lines = [
            r"\begin{center}",
            r"\small",
            rf"\textbf{{{_tex(self._report.title)}}}\par\medskip",
        ]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [line for sheet in self._report.sheets for line in _latex_lines(sheet)]
        notes = [rf"{{\footnotesize\noindent {_tex(note)}\par}}" for note in self._notes()]
        return "\n".join([*lines, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return comma-separated rows."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([self._report.title])
        for sheet in self._report.sheets:
            writer.writerows([*filter(None, [sheet.header]), *sheet.flat_rows(), []])
        writer.writerows([note] for note in self._notes())
        return text.getvalue()


class TableSummary(_Rendered, summary.Summary):
    """statsmodels' Summary, whose ``tables`` are SimpleTables."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report
        self.tables = [SimpleTable(s.flat_rows(), s.header) for s in report.sheets]
        self.extra_txt = "\n".join(report.notes)

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class FrameSummary(_Rendered, summary2.Summary):
    """statsmodels' second Summary, whose ``tables`` are DataFrames."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report, self.title, self.extra_txt = report, report.title, list(report.notes)
        for sheet in report.sheets:
            rows = sheet.flat_rows()
            if sheet.header:
                frame = pd.DataFrame([r[1:] for r in rows], [r[0] for r in rows], sheet.header[1:])
            self.add_df(frame if sheet.header else pd.DataFrame(rows))

    def _notes(self) -> list[str]:
        return list(self.extra_txt)
