"""Every example, and every code block of the README and the docs, runs as a user would run it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.statistical] if path.stem == "paper_tables" else [])
    for path in sorted((ROOT / "examples").glob("*.py"))
]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# .ci/run runs the README's two commands as they stand, each in a new environment.
SETUP = re.compile(r"^python3 -m venv .*", re.MULTILINE)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "Agg"}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "ConvergenceWarning" not in result.stderr


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    if shell := "".join(code for language, code in blocks if language == "bash"):
        if not shutil.which("bash"):
            pytest.skip("bash is absent")
        run(["bash", "-ec", SETUP.sub("", shell)], tmp_path)
    if script := "\n".join(code for language, code in blocks if language == "python"):
        (tmp_path / "page.py").write_text(script, "utf-8")
        run([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.name)
def test_example(example, tmp_path):
    run([sys.executable, example, "--out", "result"], tmp_path)
    assert list((tmp_path / "result").glob("*.png"))
