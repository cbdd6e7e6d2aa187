"""The flags of the commands on files, made from the settings' declarations."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from ..foundation.declarations import Group, declarations
from ..observations.options import ObservationOptions
from ..settings.options import analysis_settings
from ..state.options import GridOptions
from .declared_flags import DeclaredFlags, flags_for
from .flags import IN_FILES_PANEL

ANALYSIS_SETTINGS = analysis_settings()
# `inspect` and `observe` read the files as `analyse` does, and use no filter.
_READING_NAMES = {*declarations(GridOptions, ObservationOptions), "config"}
_READING_SETTINGS = {
    name: declaration
    for name, declaration in ANALYSIS_SETTINGS.items()
    if name in _READING_NAMES or declaration.group is Group.MACHINE
}

# A type checker cannot follow a class that is made at run time.
if TYPE_CHECKING:
    AnalysisFlags = DeclaredFlags
    ReadingFlags = DeclaredFlags
else:
    AnalysisFlags = flags_for(ANALYSIS_SETTINGS, hidden=[Group.MODEL_METHODS])
    ReadingFlags = flags_for(_READING_SETTINGS)
NO_ANALYSIS_FLAGS = AnalysisFlags()
NO_READING_FLAGS = ReadingFlags()

_ONE_AT_A_TIME = Parameter(consume_multiple=False)
MemberPath = Annotated[Path, IN_FILES_PANEL]
ObservationPaths = Annotated[list[Path], _ONE_AT_A_TIME, IN_FILES_PANEL]
OptionalObservationPaths = Annotated[list[Path] | None, _ONE_AT_A_TIME, IN_FILES_PANEL]
OutputPath = Annotated[Path, IN_FILES_PANEL]
OptionalOutputPath = Annotated[Path | None, IN_FILES_PANEL]
