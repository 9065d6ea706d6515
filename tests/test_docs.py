"""The examples in the README and the docs really run."""

import re
import subprocess
import sys
import textwrap

import pytest

from tests.support import ENVIRONMENT, PATIENCE, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    """The first line number and the text of each fenced block in that language."""
    text = page.read_text(encoding="utf-8")
    return [
        (text.count("\n", 0, match.start(3)) + 1, textwrap.dedent(match[3]))
        for match in FENCED.finditer(text)
        if match[2] == language
    ]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


def run_python(page, folder):
    """A page's blocks as one script, whose line numbers are the page's. A new process keeps pages apart."""
    script = ""
    for line, code in blocks(page, "python"):
        script += "\n" * (line - 1 - script.count("\n")) + code
    command = [sys.executable, "-W", "error::UserWarning", "-"]
    settings = {"cwd": folder, "env": ENVIRONMENT, "timeout": PATIENCE, "capture_output": True}
    return subprocess.run(command, input=script, encoding="utf-8", **settings)


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, tmp_path):
    done = run_python(page, tmp_path)
    assert done.returncode == 0, done.stderr


def test_a_broken_example_is_found_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 1\n```\n```text\nnot code\n```\n- item\n  ```python\n  assert x == 2\n  ```\n"
    )
    complaint = run_python(page, tmp_path).stderr
    assert "line 9" in complaint and "AssertionError" in complaint
