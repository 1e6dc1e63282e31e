"""The simulator and the solver agree with each other, and owe nothing to the package."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from tests.truth import individuals
from tests.truth.equations import solve
from tests.truth.options import Case
from tests.truth.studies import random_process

INDEPENDENT = ["equations", "histories", "individuals", "process", "quantities"]
COVARIATES = {"x": 0.5, "z": 1}


@pytest.mark.parametrize("hazards", ["smooth", "abrupt"])
def test_individuals_do_what_the_equations_say(hazards):
    rng = np.random.default_rng(0)
    process, params = random_process(Case(hazards=hazards, phases=True), rng)
    size = len(process.phases)
    moves = 1 - np.eye(size)

    def generator(t):
        return process.generator(params, t, COVARIATES)

    def reward(t, q):
        return np.hstack([np.eye(size), q * moves])

    wanted = np.hstack(solve(generator, np.eye(size)[:1], 0, 6, process.breaks, reward))[0]

    count = 10_000
    times, phases = individuals.simulate(generator, np.zeros(count, int), 0.0, 6.0, rng)
    there = phases[..., None] == np.arange(size)
    time_there = (np.diff(times, axis=0)[..., None] * there[:-1]).sum(axis=0)
    entries = (there[1:] & ~there[:-1]).sum(axis=0)
    lives = np.hstack([there[-1], time_there, entries])
    errors = lives.std(axis=0) / np.sqrt(count)
    assert (np.abs(lives.mean(axis=0) - wanted) <= 4 * errors).all()


def test_the_solver_against_exponentials_on_each_side_of_a_jump():
    before = np.array([[-1.0, 1.0], [0.3, -0.3]])
    after = np.array([[-0.2, 0.2], [2.0, -2.0]])

    def generator(t):
        return np.where(t[..., None, None] < 1, before, after)

    found, _ = solve(generator, np.eye(2), np.array([0, 2.0]), 3, breaks=[1])
    np.testing.assert_allclose(found, [expm(before) @ expm(2 * after), expm(after)], atol=1e-7)


@pytest.mark.parametrize("module", INDEPENDENT)
def test_the_truth_imports_nothing_of_the_package(module):
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    libraries = (*sys.stdlib_module_names, "numpy", "pandas", "scipy")
    own = {name for name in imported if name.split(".")[0] not in libraries}
    assert all(name.removeprefix("tests.truth.").split(".")[0] in INDEPENDENT for name in own), own
