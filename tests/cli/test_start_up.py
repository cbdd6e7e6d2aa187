"""What the command loads before it knows its task."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_command_imports_no_cluster():
    script = (
        "import sys, jaxda.cli; print(*{'dask', 'distributed', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"
