"""An environment for the peers, whose pins need not agree with jaxda's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

PEERS = "dapper==1.8.1", "pyteda==0.6.0", "meson", "ninja"
_SOURCES = "utils", "parameters", "helmholtz", "calc", "qgflux", "qgstep", "interface"


def dapper_python(folder: Path) -> Path:
    """Install the peers in `folder`, with `PEER_PYTHON` if that is set. Returns their Python."""
    environment = folder.absolute() / "environment"
    python = environment / "bin" / "python"
    if not any(environment.glob("lib/*/site-packages/dapper")):
        if sys.version_info < (3, 12) and "PEER_PYTHON" not in os.environ:
            raise SystemExit("The peers need Python 3.12 or later; name one in PEER_PYTHON.")
        maker = os.environ.get("PEER_PYTHON", sys.executable)
        subprocess.run([maker, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def prepare(folder: Path) -> Path:
    """The same, and build DAPPER's Fortran model for this processor."""
    python = dapper_python(folder)
    if any(folder.glob("fortran_qg.*.so")):
        return python
    if shutil.which("gfortran") is None:
        raise SystemExit("DAPPER's ocean model needs gfortran.")
    (fortran,) = python.parents[1].glob("lib/*/site-packages/dapper/mods/QG/f90")
    sources, flags = [fortran / f"{name}.f90" for name in _SOURCES], "--f90flags=-O3 -march=native"
    subprocess.run(
        [python, "-m", "numpy.f2py", "-c", *sources, "-m", "fortran_qg", flags],
        cwd=folder,
        env=os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"},
        check=True,
        stdout=subprocess.DEVNULL,
    )
    return python
