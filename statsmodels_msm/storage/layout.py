"""The layout of a saved model and of saved results, key by key.

The keys written here are the file format, which docs/file-format.md describes. They are
spelt out so that no class or field of the package is part of it.
"""

from typing import Any, TypeAlias

from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.diagnosis.excess import Excess
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.fitting.output import (
    DesignErrors,
    Finding,
    FitOutput,
    Prior,
    Smoothing,
    Variance,
)
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.factors import Factor, Probe
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.observation import ObservationSpec, in_turn
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.parameters import ParameterMap, Smooth
from statsmodels_msm.specification.penalised import Basis, LevelBasis
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.splines import CyclicBasis, SplineBasis, TensorBasis
from statsmodels_msm.specification.submodels import InitialState, Misclassification, Outcome
from statsmodels_msm.specification.survey import Census, Survey

Section: TypeAlias = dict[str, Any]

# The keys of each section. "key:field" gives the field that holds one today, if its name differs.
_KEYS: dict[Any, str] = {
    Roles: (
        "state time subject observation:scheme weights missing time_unit time_origin "
        "undated_deaths true_state seen_once every_covariate stay stay_first"
    ),
    Survey: "strata units subset lonely replicates scale",
    Census: "sizes df outside weight_unit",
    DesignErrors: "strata units replicates df bread root trace effect",
    Graph: "states source target phases background dated prompting",
    Codes: "deaths censored meanings errors veiled:hidden_absorbing",
    ColumnType: "levels boolean ordered text",
    Expression: "name code columns constants transforms borrowed",
    Probe: "columns values",
    Factor: "width levels typical",
    SplineBasis: "lower upper k degree order knots",
    CyclicBasis: "period degree order knots",
    TensorBasis: "",
    LevelBasis: "levels",
    Prior: "params mean sd",
    Variance: "log_error profile gain",
    Frailty: "term group column",
    Term: "transition:predictor name factors params",
    Design: "time columns names column records:emission_names stay known_column",
    Misclassification: "kind name states covariates",
    InitialState: "kind name states covariates",
    Outcome: "kind name states covariates trials unit:outcome_scale",
    ObservationSpec: "fixed_initial typical",
    Smooth: "terms scale",
    ParameterMap: "basis offset effect",
    Specification: "grid span known_columns longest_stays",
    PanelCounts: (
        "report subjects total_weight whole_weights intervals pairs schemes moves doubtful "
        "fingerprint digest notes"
    ),
    SampleSummary: "first_states entrants one_first_state one_first_time ranges clocks limits",
    Excess: "name level slopes share held",
    Finding: "param problem evidence advice",
    Smoothing: "lambdas edf chosen_by path spreads supports",
    FitOutput: (
        "params root flat flat_curvature llf llf_penalized edf cov_type clusters converged method "
        "iterations maxiter tol mesh_error notes survey optima weight_scale integration_cost "
        "by_lambdas"
    ),
}
_SUBMODELS = {"misclassification": Misclassification, "initial": InitialState}  # else an outcome
_BASES: dict[str, Any] = {
    "pspline": SplineBasis,
    "cyclic": CyclicBasis,
    "tensor": TensorBasis,
    "random": LevelBasis,
}


def _fields(kind: Any) -> list[tuple[str, str]]:
    return [(word.split(":")[0], word.split(":")[-1]) for word in _KEYS[kind].split()]


def write(value: Any, **more: Any) -> Section:
    """Lay out a value by its class's keys, and with any more that are given."""
    return {key: getattr(value, field) for key, field in _fields(type(value))} | more


def read(kind: Any, section: Section, **more: Any) -> Any:
    """Rebuild it."""
    return kind(**{field: section[key] for key, field in _fields(kind)}, **more)


def write_sample(sample: SampleSummary) -> Section:
    """Lay out what predictions know of the subjects."""
    return write(sample, excesses=[write(one) for one in sample.excesses])


def read_sample(section: Section) -> SampleSummary:
    """Rebuild it."""
    excesses = tuple(read(Excess, one) for one in section["excesses"])
    sample: SampleSummary = read(SampleSummary, section, excesses=excesses)
    return sample


def write_specification(spec: Specification) -> Section:
    """Lay out all that was specified and learnt."""
    design = spec.design
    parameters = spec.parameters
    submodels = [{"trials": None, "unit": 1.0} | write(one) for one in spec.observation.submodels]
    return write(
        spec,
        roles=_write_roles(spec.roles),
        graph=write(spec.graph),
        codes=write(spec.codes),
        design=write(
            design,
            covariates=_write_types(design.types),
            record_covariates=_write_types(design.emission_types),
            factors=[_write_factor(factor) for factor in design.factors],
            terms=[write(term) for term in design.terms],
            frailty=design.frailty and write(design.frailty),
        ),
        recording=write(spec.observation, sources=submodels),
        parameters=write(parameters, smooths=[write(smooth) for smooth in parameters.smooths]),
    )


def read_specification(section: Section) -> Specification:
    """Rebuild a specification."""
    graph = read(Graph, section["graph"])
    codes = read(Codes, section["codes"], graph=graph)
    design = section["design"]
    smooths = tuple(read(Smooth, smooth) for smooth in section["parameters"]["smooths"])
    submodels = in_turn(
        read(_SUBMODELS.get(one["kind"], Outcome), one, codes=codes)
        for one in section["recording"]["sources"]
    )
    return read(
        Specification,
        section,
        roles=_read_roles(section["roles"]),
        codes=codes,
        design=read(
            Design,
            design,
            graph=graph,
            types=_read_types(design["covariates"]),
            emission_types=_read_types(design["record_covariates"]),
            factors=tuple(map(_read_factor, design["factors"])),
            terms=tuple(read(Term, term) for term in design["terms"]),
            frailty=design["frailty"] and read(Frailty, design["frailty"]),
        ),
        observation=read(ObservationSpec, section["recording"], codes=codes, submodels=submodels),
        parameters=read(ParameterMap, section["parameters"], smooths=smooths),
    )


def _write_roles(roles: Roles) -> Section:
    survey = roles.survey and write(roles.survey)
    return write(roles, survey=survey, census=roles.census and write(roles.census))


def _read_roles(section: Section) -> Roles:
    survey = section["survey"] and read(Survey, section["survey"])
    census = section["census"] and read(Census, section["census"])
    roles: Roles = read(Roles, section, survey=survey, census=census)
    return roles


def _write_basis(basis: Basis) -> Section:
    section = write(basis, type={kind: name for name, kind in _BASES.items()}[type(basis)])
    if isinstance(basis, TensorBasis):
        section |= {"first": _write_basis(basis.first), "second": _write_basis(basis.second)}
    return section


def _read_basis(section: Section) -> Basis:
    margins = {key: _read_basis(section[key]) for key in ("first", "second") if key in section}
    return read(_BASES[section["type"]], section, **margins)


def _write_factor(factor: Factor) -> Section:
    basis = factor.basis and _write_basis(factor.basis)
    probe = factor.probe and write(factor.probe, covariates=_write_types(factor.probe.types))
    return write(factor, expression=write(factor.expression), basis=basis, probe=probe)


def _read_factor(section: Section) -> Factor:
    basis = section["basis"] and _read_basis(section["basis"])
    probe = section["probe"]
    probe = probe and read(Probe, probe, types=_read_types(probe["covariates"]))
    expression = read(Expression, section["expression"])
    return read(Factor, section, expression=expression, basis=basis, probe=probe)


def _write_types(types: dict[str, ColumnType]) -> Section:
    return {name: write(own) for name, own in types.items()}


def _read_types(section: Section) -> dict[str, ColumnType]:
    return {name: read(ColumnType, own) for name, own in section.items()}


def write_fit(fit: FitOutput) -> Section:
    """Lay out the output of a fit."""
    findings = [write(finding) for finding in fit.findings]
    smoothing = write(fit.smoothing, variances=list(map(write, fit.smoothing.variances)))
    more = {"prior": write(fit.prior), "by_design": fit.by_design and write(fit.by_design)}
    return write(fit, findings=findings, smoothing=smoothing, **more)


def read_fit(section: Section) -> FitOutput:
    """Rebuild it."""
    findings = tuple(read(Finding, finding) for finding in section["findings"])
    variances = tuple(read(Variance, one) for one in section["smoothing"]["variances"])
    smoothing = read(Smoothing, section["smoothing"], variances=variances)
    prior = read(Prior, section["prior"])
    by_design = section["by_design"] and read(DesignErrors, section["by_design"])
    more = {"prior": prior, "by_design": by_design}
    return read(FitOutput, section, findings=findings, smoothing=smoothing, **more)
