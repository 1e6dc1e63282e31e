"""A report as text, HTML, LaTeX or CSV. The user's labels stay text in each."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from statsmodels_msm._messages import one_line

EXCESS = " (excess)"  # after a heading, and no part of its parameters' names
Rows = list[list[str]]

_LEAST_WIDTH = 78  # as statsmodels' summaries have
_ROWS_ON_A_PAGE = 36  # of a LaTeX tabular, which cannot break across pages
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|-inf")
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


class Number(str):
    """A number's text, which remembers the number for those who want a DataFrame."""

    value: float

    def __new__(cls, value: Any, form: str = "", text: str | None = None) -> "Number":
        """Format a value, unless its text is given."""
        made = super().__new__(cls, text or format(value, form))
        made.value = value
        return made

    def __getnewargs__(self) -> Any:
        return self.value, "", str(self)


class Sheet:
    """One table, with no line breaks in its labels. `align` has an 'l' or an 'r' for each column.

    `sections` holds the rows by heading, which may be empty. `trim` drops an empty last column.
    """

    def __init__(
        self, header: list[str] | None, align: str, sections: dict[str, Rows], trim: bool = False
    ) -> None:
        marks = (row[-1] for rows in sections.values() for row in rows)
        end = -1 if trim and not any(marks) else None
        self.header = list(map(one_line, header[:end])) if header else None
        self.align = align[:end]
        self.sections = [
            (one_line(heading), [list(map(one_line, row[:end])) for row in rows])
            for heading, rows in sections.items()
            if rows
        ]

    def all_rows(self) -> Rows:
        """Return the header, if there is one, and the flat rows."""
        return [*filter(None, [self.header]), *self.flat_rows()]

    def flat_rows(self) -> Rows:
        """Return the rows, each named with its heading."""
        return [
            [f"{heading.removesuffix(EXCESS)}:{row[0]}" if heading else row[0], *row[1:]]
            for heading, rows in self.sections
            for row in rows
        ]


class Report:
    """A title, tables and notes, each of which is one line of text. Empty tables are left out."""

    def __init__(self, title: str, sheets: list[Sheet], notes: list[str]) -> None:
        self.title = one_line(title)
        self.sheets = [sheet for sheet in sheets if sheet.sections]
        self.notes = list(map(one_line, notes))


def _indented(heading: str, rows: Rows) -> Rows:
    return [[f"  {row[0]}", *row[1:]] for row in rows] if heading else rows


def _widths(sheet: Sheet) -> list[int]:
    rows = [row for section in sheet.sections for row in _indented(*section)]
    rows += [sheet.header] if sheet.header else []
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _text_lines(sheet: Sheet, width: int) -> Iterator[str]:
    widths = _widths(sheet)
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    stretched = [at for at, side in enumerate(sheet.align) if side == "r"]
    for rank, at in enumerate(stretched):
        widths[at] += len(range(rank, spare, len(stretched)))  # dealt out in turn

    def line(cells: list[str]) -> str:
        laid = zip(cells, widths, sheet.align, strict=True)
        return "  ".join(c.ljust(w) if side == "l" else c.rjust(w) for c, w, side in laid).rstrip()

    if sheet.header:
        yield from (line(sheet.header), "-" * width)
    for heading, rows in sheet.sections:
        if heading:
            yield heading
        yield from map(line, _indented(heading, rows))


def _html_lines(sheet: Sheet) -> Iterator[str]:
    def line(cells: list[str], tag: str) -> str:
        sides = ["left" if side == "l" else "right" for side in sheet.align]
        laid = (
            f'<{tag} style="text-align:{side};padding:0 0.6em">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(laid)}</tr>"

    yield '<table class="simpletable" style="margin-bottom:1em">'
    if sheet.header:
        yield line(sheet.header, "th")
    for heading, rows in sheet.sections:
        if heading:
            span = f'colspan="{len(sheet.align)}" style="text-align:left"'
            yield f"<tr><th {span}>{html.escape(heading)}</th></tr>"
        yield from (line(row, "td") for row in rows)
    yield "</table>"


def _csv(rows: Rows) -> str:
    """Write rows, with an apostrophe before any text that a spreadsheet would run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        risky = {cell for cell in row if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)}
        writer.writerow(f"'{cell}" if cell in risky else cell for cell in row)
    return text.getvalue()


def _tex(text: str) -> str:
    return r"\ensuremath{\rightarrow}".join(part.translate(_LATEX) for part in text.split("->"))


def _latex_lines(sheet: Sheet) -> Iterator[str]:
    """Yield plain tabulars, which need no package; a long one is split to fit pages."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_tex, cells)) + r" \\"

    opening = [rf"\begin{{tabular}}{{{sheet.align}}}", r"\hline"]
    opening += [line(sheet.header), r"\hline"] if sheet.header else []
    closing = [r"\hline", r"\end{tabular}", r"\par\medskip"]
    used = 0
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

    @property
    @abstractmethod
    def _report(self) -> Report:
        """The report, with whatever the user has added through statsmodels' methods."""

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return plain text."""
        report = self._report
        width = max(_LEAST_WIDTH, *(sum(w) + 2 * (len(w) - 1) for w in map(_widths, report.sheets)))
        lines = [report.title.center(width).rstrip(), "=" * width]
        for sheet in report.sheets:
            lines += [*_text_lines(sheet, width), "=" * width]
        bullet = textwrap.TextWrapper(width, "* ", "  ", break_on_hyphens=False)
        lines += [line for note in report.notes for line in bullet.wrap(note)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return HTML tables, and the notes as a list."""
        report = self._report
        lines = [f"<p><strong>{html.escape(report.title)}</strong></p>"]
        lines += [line for sheet in report.sheets for line in _html_lines(sheet)]
        notes = [f"<li>{html.escape(note)}</li>" for note in report.notes]
        return "\n".join([*lines, "<ul>", *notes, "</ul>"])

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX tabulars, and the notes as paragraphs."""
        report = self._report
        lines = [r"\begin{center}", r"\small", rf"\textbf{{{_tex(report.title)}}}\par\medskip"]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [line for sheet in report.sheets for line in _latex_lines(sheet)]
        notes = [rf"{{\footnotesize\noindent {_tex(note)}\par}}" for note in report.notes]
        return "\n".join([*lines, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return comma-separated rows."""
        report = self._report
        tables = [row for sheet in report.sheets for row in (*sheet.all_rows(), [])]
        return _csv([[report.title], *tables, *([note] for note in report.notes)])


def _plain_sheet(rows: Any, header: Any = None) -> Sheet:
    """Lay out a table that the user added."""
    cells = [[f"{c:.4f}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    width = max(map(len, cells))
    cells = [row + [""] * (width - len(row)) for row in cells]
    return Sheet(list(map(str, header)) if header else None, "l" + "r" * (width - 1), {"": cells})


class _Table(SimpleTable):
    """One table of a summary. statsmodels' own would write labels as markup."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet.flat_rows(), sheet.header)
        self.sheet = sheet

    def as_html(self, **_: Any) -> str:
        return "\n".join(_html_lines(self.sheet))

    def as_csv(self, **_: Any) -> str:
        return _csv(self.sheet.all_rows())

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = "\n".join(_latex_lines(self.sheet))
        return f"\\begin{{center}}\n{lines}\n\\end{{center}}" if center else lines

    _repr_html_ = as_html
    _repr_latex_ = as_latex_tabular


class TableSummary(_Rendered, summary.Summary):
    """statsmodels' Summary, whose ``tables`` are SimpleTables."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._title = report.title
        self.extra_txt = "\n".join(report.notes)
        self.tables = list(map(_Table, report.sheets))

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes after the fit's own."""
        self.extra_txt = "\n".join([*self._report.notes, *etext])

    @property
    def _report(self) -> Report:
        sheets = [t.sheet if isinstance(t, _Table) else _plain_sheet(t.data) for t in self.tables]
        return Report(self._title, sheets, (self.extra_txt or "").splitlines())


class FrameSummary(_Rendered, summary2.Summary):
    """statsmodels' second Summary, whose ``tables`` are DataFrames of numbers."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.title = report.title
        self.extra_txt = list(report.notes)
        self._own = [(_frame(sheet), sheet) for sheet in report.sheets]
        for frame, sheet in self._own:
            self.add_df(frame.copy(), index=bool(sheet.header), header=bool(sheet.header))

    @property
    def _report(self) -> Report:
        pairs = zip(self.tables, self.settings, strict=False)
        return Report(self.title or "", [self._sheet(*pair) for pair in pairs], self.extra_txt)

    def _sheet(self, table: pd.DataFrame, settings: dict[str, Any]) -> Sheet:
        for frame, sheet in self._own:
            if table.equals(frame):
                return sheet
        header = ["", *table.columns] if settings["index"] else list(table.columns)
        rows = table.itertuples(index=settings["index"])
        return _plain_sheet(rows, header if settings["header"] else None)


def _frame(sheet: Sheet) -> pd.DataFrame:
    rows = sheet.flat_rows()
    if not sheet.header:
        return pd.DataFrame(rows)
    names, *columns = zip(*rows, strict=True)
    cells = [
        [getattr(cell, "value", cell or float("nan")) if side == "r" else cell for cell in column]
        for column, side in zip(columns, sheet.align[1:], strict=True)
    ]
    return pd.DataFrame(dict(enumerate(cells)), list(names)).set_axis(sheet.header[1:], axis=1)
