"""A survey's design, read from the whole table, which is then cut to its subpopulation."""

from dataclasses import replace
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.columns import read_labels, read_subjects
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.weights import replicate_weights, table_weights
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.agreement import together
from statsmodels_msm.specification.labels import plain
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.survey import Census, Survey

_RANK = 1e-5  # of the largest singular value: less is rounding in the published weights
_FULL = 2.0  # replicates whose mean is further than this factor from the weights' are not weights


class _Labelled(NamedTuple):
    """Each subject's label in some column."""

    codes: Ints
    labels: list[Any]


def take_census(tables: Parts[Table], roles: Roles, survey: Any) -> tuple[Parts[Table], Roles]:
    """Return the subpopulation's rows, each with its unit; and the roles, with the design."""
    if not isinstance(survey, Survey):
        raise SpecificationError(
            '`survey` takes a Survey, such as Survey(strata="stratum", units="psu"); got '
            f"{type(survey).__name__}."
        )
    if not any(tables.apply(lambda table: len(table.frame))):
        return tables, roles  # to be refused as any empty table is
    inside = together(tables, _inside, survey, roles.missing)
    if survey.replicates:
        sizes = np.empty(0, dtype=int)
        df = _rank_of_replicates(tables, inside, roles.weights, survey) - 1
    else:
        numbered = together(tables, _strata_and_units, survey).joined(_numbered, survey)
        sizes = numbered.ask(getitem, 0)
        df = int(sizes.sum()) - len(sizes)
        tables = tables.derive(
            _with_units, numbered.pick([0] * len(tables)), Parts(range(len(tables)))
        )
    if df < 1:
        raise DataError(
            "The survey has no degrees of freedom, and so gives no variance. Some stratum must "
            "have two units, or the replicates must differ by more than a factor."
        )
    counts = np.array(inside.apply(lambda own: (own.sum(), len(own))))
    if not counts[:, 0].any():
        raise DataError(
            f"Nobody is in the survey's `subset`: {shown(survey.subset)} is never true."
        )
    tables = tables.derive(_cut, inside).pick(np.flatnonzero(counts[:, 0]).tolist())
    census = Census(sizes, df, int(np.diff(counts).sum()))
    return tables, replace(roles, survey=survey, census=census)


def with_mean_weight_of_one(panels: Parts[Panel], census: Census) -> tuple[Parts[Panel], Census]:
    """Scale the fitted subjects' weights, so that nothing after depends on their scale."""
    total, count = added(panels.apply(lambda panel: (panel.weights.sum(), len(panel.ids))))
    unit = float(total / count)
    return panels.derive(Panel.divided, unit), census._replace(weight_unit=unit)


def _by_subject(table: Table, subject: Ints, codes: Ints, name: Any, argument: str) -> Ints:
    """Return each subject's one code, or -1. Some of a subject's rows may lack it."""
    found = np.full(subject.max(initial=-1) + 2, -1)  # the last is for rows with no id
    np.maximum.at(found, subject, codes)
    table.refuse(
        (subject >= 0) & (codes >= 0) & (codes != found[subject]),
        f"In the survey's `{argument}`, a subject must have one value.",
        "Give all of a subject's rows the value that held when the sample was drawn.",
        [name],
    )
    return found[:-1]


def _inside(table: Table, survey: Survey, missing: str) -> Bools:
    """Mark the subpopulation's rows."""
    name = survey.subset
    if name is None:
        return np.ones(len(table.frame), dtype=bool)
    table.column(name, "the survey's `subset`")
    rule = "The survey's `subset` must hold one of"
    marks = read_labels(table, name, (False, True), rule, 'Make it True and False, as by == "yes".')
    subject = read_subjects(table)[0]
    member = np.append(_by_subject(table, subject, marks, name, "subset"), 1)[subject]
    table.refuse(
        (member < 0) & (missing != "drop"),
        "The survey's `subset` must not be missing.",
        'Fill it in, or pass missing="drop" to take those subjects as outside it.',
        [name],
    )
    return (member > 0) & (marks != 0)


def _strata_and_units(table: Table, survey: Survey) -> tuple[_Labelled, _Labelled]:
    subject, ids = read_subjects(table)

    def read(argument: str) -> _Labelled:
        name = getattr(survey, argument)
        if name is None:
            return _Labelled(np.zeros(len(ids), dtype=int), [None])
        codes, labels = factorize(table.column(name, f"the survey's `{argument}`"))
        found = _by_subject(table, subject, codes, name, argument)
        table.refuse(
            np.append(found < 0, False)[subject],
            f"The survey's `{argument}` must not be missing, even outside its `subset`.",
            "Fill it in. If these subjects were not in the sample, remove their rows.",
            [name],
        )
        return _Labelled(found, list(map(plain, labels)))

    return read("strata"), read("units")


def _in_common(parts: tuple[_Labelled, ...]) -> _Labelled:
    """Give the labels of all the parts' subjects numbers, in the order in which they come."""
    numbers: dict[Any, int] = {}
    renamed = [
        np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=int)[codes]
        for codes, labels in parts
    ]
    codes, order = pd.factorize(np.concatenate(renamed))
    labels = list(numbers)
    return _Labelled(codes, [labels[at] for at in order])


def _numbered(parts: list[tuple[_Labelled, _Labelled]], survey: Survey) -> tuple[Ints, list[Ints]]:
    """Count each stratum's units, and give each part its subjects' units."""
    strata, units = map(_in_common, zip(*parts, strict=True))
    label = np.arange(len(units.codes)) if survey.units is None else units.codes
    pairs, psu = np.unique(strata.codes * len(label) + label, return_inverse=True)
    sizes = np.bincount(pairs // max(len(label), 1))
    lonely = [strata.labels[at] for at in np.flatnonzero(sizes == 1)]
    if lonely and survey.lonely == "raise" and survey.strata is not None:
        raise DataError(
            f"These strata in {shown(survey.strata)} have only one unit, which shows no variance: "
            f"{listing(lonely)}. If subjects were removed from the table, put them back, and mark "
            "the others in `subset`. Otherwise merge each with a like stratum; or, in Survey, pass "
            'lonely="centre" to be cautious, or lonely="certain" if the unit was sure to be drawn.'
        )
    return sizes, np.split(psu, np.cumsum([len(own.codes) for own, _ in parts])[:-1])


def _with_units(table: Table, numbered: tuple[Ints, list[Ints]], place: int) -> Table:
    return replace(table.fork(), psu=np.append(numbered[1][place], -1)[read_subjects(table)[0]])


def _cut(table: Table, inside: Bools) -> Table:
    return table if inside.all() else table.take(np.flatnonzero(inside))


def _rank_of_replicates(
    tables: Parts[Table], inside: Parts[Bools], weights: Any, survey: Survey
) -> int:
    found = together(tables, _replicate_sums, inside, weights, survey)
    products, replicated, total = added(found.apply(lambda own: own))
    if total and not 1 / _FULL < replicated / total < _FULL:
        raise DataError(
            "The survey's `replicates` must be full weights, but on average they are "
            f"{replicated / total:.3g} times the model's `weights`. Name the column of the main "
            "weights there. If the replicates are factors, multiply them by it."
        )
    values = np.linalg.eigvalsh(products)
    return int(np.sum(values > _RANK**2 * values.max()))


def _replicate_sums(
    table: Table, inside: Bools, weights: Any, survey: Survey
) -> tuple[Floats, float, float]:
    """Return the columns' products, and their mean total beside that of the main weights."""
    subject, ids = read_subjects(table)
    main = np.nan_to_num(table_weights(table, weights, subject), posinf=0)
    columns = replicate_weights(table, survey, subject)
    table.refuse(
        inside & ((columns < 0) | np.isinf(columns)).any(axis=1),
        "The survey's `replicates` must be finite numbers, zero or more.",
        "Mend them.",
    )
    given = np.isfinite(columns).all(axis=1)
    columns = np.nan_to_num(columns, posinf=0, neginf=0)
    weighed = np.bincount(subject + 1, main > 0, len(ids) + 1)[subject + 1] > 0
    table.refuse(
        inside & ~weighed & columns.any(axis=1),
        "A subject with no weight can have none in the survey's `replicates`.",
        "Give them a weight, or make their replicates zero too.",
        [weights],
    )
    return columns.T @ columns, columns[given].sum() / columns.shape[1], main[given].sum()
