"""Every `python` and `sh` block runs, in its page's order."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from snippets import ROOT, blocks

import jaxda as da

PAGES = [
    str(path.relative_to(ROOT)) for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
]


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", [p for p in PAGES if {b[0] for b in blocks(p)} & {"python", "sh"}])
def test_snippets_run(page, tmp_path):
    script = ["import subprocess as _subprocess"]
    for language, name, text in blocks(page):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif language == "python":
            script.append(text)
        elif language == "sh":
            script.append(f"_subprocess.run(['bash', '-ec', {text!r}], check=True)")
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    ended = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr


def test_the_reference_lists_every_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    entries = re.findall(r"(?m)^::: (\S+)", page)
    namespaces = re.findall(r"(?m)^\| `(\S+)`", page)
    reference = entries + namespaces
    assert {name for name in da.__all__ if f"jaxda.{name}" not in reference} == {
        "FILTERS",
        "__version__",
    }
