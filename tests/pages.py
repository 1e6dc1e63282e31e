"""Run the Python in a Markdown page. As a command, remakes the manual's outputs and figures.

python -m tests.pages

A block marked `text` that follows a block of Python holds what that block prints.
"""

import contextlib
import io
import os
import re
import shutil
import tempfile
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^(```python\n((?:(?!```).*\n)*)```\n)(\n```text\n((?:(?!```).*\n)*)```\n)?", re.M
)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]\d+)?")


def code_of(page):
    return [match[2] for match in BLOCK.finditer(page.read_text(encoding="utf-8"))]


def run(page):
    """Run a page's blocks in order, in one namespace, and in the current folder.

    Return its text with every output made afresh.
    """
    scope = {"__name__": "__main__"}

    def fresh(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], str(page), "exec"), scope)
        lines = [line.rstrip() for line in printed.getvalue().rstrip().splitlines()]
        return match[1] + ("\n".join(["\n```text", *lines, "```\n"]) if match[3] else "")

    with pd.option_context("display.width", 100, "display.max_columns", 20):
        return BLOCK.sub(fresh, page.read_text(encoding="utf-8"))


def words_and_numbers(text):
    """Split text so that it can be compared across machines, which round a little differently."""
    text = re.sub(r"\d+ iterations", "", text)
    return NUMBER.sub(" ", text).split(), [float(number) for number in NUMBER.findall(text)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            page.write_text(run(page), encoding="utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")
        os.chdir(ROOT)
