"""List every public name and signature. As a command, rewrites the list that the tests hold.

python -m tests.public_names
"""

import inspect
from pathlib import Path

import statsmodels_msm
from tests import studies

PINNED = Path(__file__).with_suffix(".txt")


def signature(function):
    found = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for one in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name, instance):
    """Yield what the package itself defines on an object, and the object's own attributes."""
    kind = type(instance)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("statsmodels_msm")]
    for member in {member for base in ours for member in vars(base)}:
        value = getattr(kind, member, None)
        operator = member.startswith("__") and member.strip("_r") in (
            "add",
            "sub",
            "mul",
            "truediv",
        )
        if operator or member == "__neg__" or not member.startswith("_"):
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"
    if not isinstance(instance, statsmodels_msm.MultiStateMarkov):  # statsmodels sets most of those
        yield from (f"{name}.{own}" for own in vars(instance) if not own.startswith("_"))


def lines():
    results = studies.model(studies.illness(60)).fit()
    estimate = results.survival(1, 2, studies.PROFILE, draws=0)
    found = set()
    for instance in (
        results.model,
        results,
        estimate,
        results.check_influence(),
        results.bootstrap(2),
    ):
        found.update(members(type(instance).__name__, instance))
    own = vars(results.model).keys() & {"k_free", "states", "transitions"}
    found.update(f"MultiStateMarkov.{name}" for name in own)
    terms = statsmodels_msm.specification.terms.TERMS
    found.update(f"formula term {name}{signature(term)}" for name, term in terms.items())
    modules = (
        statsmodels_msm,
        statsmodels_msm.datasets,
        statsmodels_msm.graphics,
        statsmodels_msm.reshape,
    )
    for module, prefix in zip(modules, ("", "datasets.", "graphics.", "reshape."), strict=True):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Exception):
                name += f" is a {value.__base__.__name__}"
            found.add(prefix + name + (signature(value) if inspect.isfunction(value) else ""))
    return sorted(found)


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines()) + "\n")
