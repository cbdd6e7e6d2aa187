"""`jaxda plot`."""

from pathlib import Path

from ..analysis.report import Report
from ..files.outputs import has_extras
from ..io import load_run
from .display import picture_path, save_figure, say
from .flags import Overwrite


def plot(run: Path, /, *later: Path, out: Path | None = None, overwrite: Overwrite = False) -> None:
    """Draw a stored run, one analysis of files, or the time series of several.

    Args:
        run: A file from `jaxda run --out`, or the --out of `jaxda analyse`.
        later: More analyses, for a time series.
        out: The picture; RUN.png, or analysis.png or series.png in the last analysis's folder.
    """
    from .. import plots

    if not later and not run.is_dir() and not has_extras(run):
        record = load_run(run)
        picture, figure = picture_path(out, run.with_suffix(".png"), overwrite), plots.run(record)
    else:
        reports, last = [Report.load(path) for path in (run, *later)], (run, *later)[-1]
        usual = (
            last / ("series.png" if later else "analysis.png")
            if (last / "jaxda").is_dir()
            else last.with_suffix(".png")
        )
        picture = picture_path(out, usual, overwrite)
        figure = plots.health.series(reports) if later else plots.health.page(reports[0])
    save_figure(figure, picture)
    say(f"Plot: {picture}")
