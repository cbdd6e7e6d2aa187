"""The `jaxda` command."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from io import TextIOWrapper

from cyclopts import App, CycloptsError, Parameter

from .._version import __version__
from ..formats.output import WriteError
from ..foundation.status import AssimilationError
from ..foundation.user_code import USER_FILES
from .analyse import analyse
from .calibrate import calibrate
from .compare import compare
from .config import expand
from .display import printable
from .inspect import inspect, observe
from .machine import use_machine
from .plot import plot
from .run import run
from .tune import tune

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = App(
    name="jaxda",
    help="Differentiable ensemble data assimilation.\n\n"
    "Exit status: 0; 1 for a failed run; 2 for bad input.",
    version=__version__,
    default_parameter=Parameter(negative=()),
)
for command in run, compare, tune, analyse, inspect, observe, calibrate, plot:
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    # A terminal that cannot show ± or a user's text must not lose the result.
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        command, bound, _ = app.parse_args(
            expand(app, sys.argv[1:] if arguments is None else arguments),
            print_error=False,
            exit_on_error=False,
        )
        use_machine()
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}", 0)
            return command(*bound.args, **bound.kwargs) or 0
    except KeyboardInterrupt:
        return _report("Interrupted.", INTERRUPTED)
    except (AssimilationError, WriteError) as error:
        return _report(error, FAILED)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in USER_FILES]
        if frames:
            place = f"{frames[-1].filename}, line {frames[-1].lineno}"
            cause = str(error).partition("\n")[0]
            return _report(f"In {place}: {type(error).__name__}: {cause}", BAD_INPUT)
        if isinstance(error, OSError) and error.filename:
            return _report(f"{error.filename}: {error.strerror}.", BAD_INPUT)
        if isinstance(
            error, CycloptsError | ValueError | OSError | MemoryError | ModuleNotFoundError
        ):
            return _report(error, BAD_INPUT)
        if "RESOURCE_EXHAUSTED" in str(error):
            return _report(
                "The device ran out of memory; use fewer members, a smaller radius or --precision "
                f"float32. {str(error).splitlines()[0]}",
                FAILED,
            )
        raise


def _report(message: object, status: int) -> int:
    print("jaxda:", printable(" ".join(str(message).split())), file=sys.stderr)
    return status
