"""Running a file of Python that the user has named."""

import runpy
import sys
from pathlib import Path

# An error that passes through one of these is the user's, and is told by its line there.
USER_FILES: set[str] = set()


def run_file(path: Path) -> dict:
    """The names that it defines."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    USER_FILES.add(str(path))
    sys.path.insert(0, str(path.parent.absolute()))
    try:
        return runpy.run_path(str(path))
    except SyntaxError as error:
        raise ValueError(f"In {error.filename}, line {error.lineno}: {error.msg}.") from None
