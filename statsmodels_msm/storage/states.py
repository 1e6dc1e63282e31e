"""The state that pickle stores for a model or for results: versioned, and of built-in types."""

from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.data.table import Table
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.frailty import Posterior
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.storage import layout
from statsmodels_msm.storage.frames import frame_from_plain, frame_to_plain
from statsmodels_msm.storage.migrations import MIGRATIONS
from statsmodels_msm.storage.values import decode, encode

FORMAT = 3
_Table: TypeAlias = Table | None  # None once the data are removed


class SavedResults(NamedTuple):
    """What the file of results holds. The fields are its keys."""

    model: Any
    fit: FitOutput
    groups: Ints | None  # each subject's cluster, which goes with the data
    observed_errors: Floats | None  # to set beside the default ones
    grid_note: str
    use_t: bool
    sample: SampleSummary | None
    posterior: Posterior | None  # of a frailty's levels, if the rows are not saved
    loading_profiles: list[Floats] | None  # of a frailty, once they have been needed


def model_state(spec: Specification, counts: PanelCounts, table: _Table) -> dict[str, Any]:
    """Return the state of a model."""
    parts = {
        "specification": layout.write_specification(spec),
        "counts": layout.write(counts),
        "table": None if table is None else frame_to_plain(table.frame),
        "psu": None if table is None else table.psu,
    }
    return {"format": FORMAT, **encode(parts)}


def read_model(state: dict[str, Any]) -> tuple[Specification, PanelCounts, _Table]:
    """Read the state of a model, in this format or an older one."""
    parts = _parts(state)
    spec = layout.read_specification(parts["specification"])
    for factor in spec.design.factors:  # a class or a module was found by its name alone
        factor.require_unchanged()
    table = None
    if parts["table"] is not None:
        table = Table(frame_from_plain(parts["table"]), spec.roles.subject, psu=parts["psu"])
    return spec, layout.read(PanelCounts, parts["counts"]), table


def results_state(saved: SavedResults) -> dict[str, Any]:
    """Return the state of results. The model is left for pickle, which asks for its own."""
    parts = saved._asdict()
    model = parts.pop("model")
    parts["fit"] = layout.write_fit(saved.fit)
    parts["sample"] = saved.sample and layout.write_sample(saved.sample)
    parts["posterior"] = saved.posterior and _write_posterior(saved.posterior)
    return {"format": FORMAT, **encode(parts), "model": model}


def read_results(state: dict[str, Any]) -> SavedResults:
    """Read the state of results, in this format or an older one."""
    parts = _parts(state)
    parts.setdefault("loading_profiles", None)
    parts["fit"] = layout.read_fit(parts["fit"])
    parts["sample"] = parts["sample"] and layout.read_sample(parts["sample"])
    parts["posterior"] = parts["posterior"] and _read_posterior(parts["posterior"])
    return SavedResults(*(parts[key] for key in SavedResults._fields))


def _write_posterior(posterior: Posterior) -> dict[str, Any]:
    return posterior._asdict() | {"levels": frame_to_plain(posterior.levels.to_frame(index=False))}


def _read_posterior(section: dict[str, Any]) -> Posterior:
    levels = pd.Index(frame_from_plain(section["levels"]).iloc[:, 0])
    return Posterior(levels, section["nodes"], section["shares"])


def _parts(state: dict[str, Any]) -> dict[str, Any]:
    version = state["format"]
    if version > FORMAT:
        raise DataError(
            f"This was saved in format version {version}, by a newer statsmodels_msm; this "
            f"release reads up to version {FORMAT}. Upgrade the package to open it."
        )
    parts = decode(state)
    for older in range(version, FORMAT):
        parts = MIGRATIONS[older](parts)
    return parts
