"""Run the Python in a Markdown page. As a command, redraws the manual's figures.

python -m tests.pages
"""

import os
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(page):
    """Run a page's blocks in order, in one namespace, and in the current folder."""
    scope = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), scope)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            run(page)
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")
        os.chdir(ROOT)
