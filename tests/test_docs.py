"""The examples in the README and the docs really run."""

import re
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from tests.support import ENVIRONMENT, PATIENCE, ROOT, planted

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


def pages_with(language, but=()):
    return [
        pytest.param(page, id=page.name) for page in PAGES if blocks(page, language) and page.name not in but
    ]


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


# These need an engine, a cluster or several hosts; tests/deploy runs what can be run of them.
@pytest.mark.parametrize(
    "page", pages_with("sh", but=("compose.md", "systemd.md", "edge.md", "kubernetes.md"))
)
def test_shell_examples_run(page, tmp_path):
    for name in ("samples.csv", "expression.csv"):  # where a page says "your table"
        np.savetxt(tmp_path / name, planted(60)[0], delimiter=",")
    script = "".join(code for _, code in blocks(page, "sh"))
    settings = {"cwd": tmp_path, "env": ENVIRONMENT, "timeout": 2 * PATIENCE, "capture_output": True}
    done = subprocess.run(["sh", "-e"], input=script, encoding="utf-8", **settings)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_broken_example_is_found_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 1\n```\n```text\nnot code\n```\n- item\n  ```python\n  assert x == 2\n  ```\n"
    )
    complaint = run_python(page, tmp_path).stderr
    assert "line 9" in complaint and "AssertionError" in complaint
