"""The summary and the tables of the results."""

from __future__ import annotations

import html
import textwrap

import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.inference.frailty import Profiles, frailty_sds
from statsmodels_msm.inference.methods import InferenceMethods
from statsmodels_msm.inference.wald import critical_value, standard_deviations
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.reporting import coefficients
from statsmodels_msm.reporting.notes import all_notes
from statsmodels_msm.reporting.rendering import FrameSummary, Report, TableSummary
from statsmodels_msm.reporting.summary import build_report


class ReportMethods(InferenceMethods):
    """Tables of a specification and its fit."""

    _grid_note: str

    @property
    def _fitted(self) -> FittedModel:
        raise NotImplementedError

    def _other_errors(self) -> Floats | None:
        raise NotImplementedError

    def _profiles(self) -> Profiles | None:
        raise NotImplementedError

    def _frailty_sds(self, alpha: float) -> Floats:
        reach = critical_value(alpha, self._t_df)
        return frailty_sds(self._spec, self._fit, self._profiles(), reach)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of each random effect, by term and level."""
        design = self._spec.design
        rows = []
        for term in design.random_terms:
            levels = getattr(design.basis(term), "levels", ())
            rows += [(design.label(term), *pair) for pair in zip(levels, term.params, strict=True)]
        table = pd.DataFrame(rows, columns=["term", "level", "param"]).set_index(["term", "level"])
        params = table.pop("param").to_numpy(dtype=int)
        return table.assign(estimate=self._fit.params[params], se=self._fit.errors[params])

    def _report(self, title: str | None, alpha: float) -> Report:
        notes = all_notes(self._fitted, self._other_errors(), self._grid_note)
        sds = self._frailty_sds(alpha)
        return build_report(self._fitted, title, alpha, self._t_df, list(notes), sds)

    @documented
    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> TableSummary:
        """Summarise the fit: counts, coefficients by transition, smooths and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return TableSummary(self._report(title, alpha))

    def summary2(self, *, title: str | None = None, alpha: float = 0.05) -> FrameSummary:
        """Return the same summary, with DataFrames as its ``tables``."""
        return FrameSummary(self._report(title, alpha))

    @documented
    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(coefficient) wherever that is a ratio of hazards.

        Baselines, the coefficients of a basis (``pspline``, ``bs``, ``Poly``) and rates (as
        under ``0 + C(sex)``) have no rows. A row ``visit|state`` is a ratio of rates of visits.

        Returns
        -------
        DataFrame
            By parameter name: ``hazard_ratio``, ``lower``, ``upper`` and ``pvalue``. With a
            `background`, ``excess`` marks the ratios that are of the excess hazard alone.
        """
        params = self._named(self._fit.params)
        return coefficients.hazard_ratios(self._spec, params, self.conf_int(alpha), self.pvalues)

    @documented
    def baseline_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the parametric baselines on their natural scale, at covariates of zero.

        An exponential hazard is ``rate``, a Gompertz one ``rate * exp(slope * t)``, and a
        Weibull one ``rate * shape * t ** (shape - 1)``. Other baselines have no rows.
        A ``weibull(t)`` term that falls too steeply to be a Weibull hazard is shown, with a
        warning, as the ``"power"`` hazard ``rate * t ** power``.

        A factor is at its reference level, and a term with no value at zero, such as
        ``np.log(x)``, is itself zero. So is a frailty. With a `background`, a baseline is that of
        the excess.

        Returns
        -------
        DataFrame
            By transition and parameter: ``baseline``, ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        return coefficients.baseline_params(self._spec, self._fit, alpha, self._t_df)

    @documented
    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the standard deviation of each random term, or of a frailty on each log hazard.

        Returns
        -------
        DataFrame
            By term: ``sd``, ``lower`` and ``upper``. A random term has limits only if REML chose
            it. A frailty's sd is the size of its loading. Unless that is well determined, its
            limits are from the profile likelihood, which takes some refits, and may start at 0.
        """
        spec = self._spec
        if spec.design.frailty:
            names = pd.Index([spec.design.names[at] for at in spec.design.loadings], name="term")
            return pd.DataFrame(self._frailty_sds(alpha), names, ["sd", "lower", "upper"])
        found = standard_deviations(spec, self._fit, alpha)
        if not found:
            raise SpecificationError(
                "This fit has no random() term or frailty, and so no variance component."
            )
        rows = {term: found[j] for j in found for term in spec.terms_of(spec.penalties[j].smooth)}
        terms = spec.design.random_terms
        names = pd.Index(map(spec.design.label, terms), name="term")
        return pd.DataFrame([rows[term] for term in terms], names, ["sd", "lower", "upper"])

    def diagnose(self) -> pd.DataFrame:
        """Explain each unidentified parameter.

        Returns
        -------
        DataFrame
            By parameter name: ``estimate``, ``problem``, ``evidence`` and ``advice``. It is
            empty for a well-identified fit. Printed, it shows the text in full.
        """
        findings = self._fit.findings
        rows = [(self._fit.params[f.param], f.problem, f.evidence, f.advice) for f in findings]
        names = pd.Index([self._spec.design.names[f.param] for f in findings], name="parameter")
        return _Diagnosis(rows, names, ["estimate", "problem", "evidence", "advice"])


class _Diagnosis(pd.DataFrame):
    """A table of sentences, which pandas would cut short."""

    def __repr__(self) -> str:
        paragraphs = []
        for name, row in self.iterrows():
            paragraphs.append(f"{name}: {row['problem']} (estimate {row['estimate']:.3g})")
            text = textwrap.fill(f"{row['evidence']} {row['advice']}", 86)
            paragraphs.append(textwrap.indent(text, "  "))
        return "\n".join(paragraphs) or "Every parameter is identified."

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
