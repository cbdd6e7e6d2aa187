"""Tables, progress bars and figures for the terminal."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtyping import PyTree
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from ..formats.output import require_writable, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ".png", ".pdf", ".svg"


@contextlib.contextmanager
def working() -> Iterator[Callable[[str, float], None]]:
    """Give `show(label, fraction done)`. Meanwhile, what a user's code prints goes to stderr."""
    console = Console(stderr=True)
    bar = Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
    with contextlib.redirect_stdout(sys.stderr):
        task = bar.add_task("", total=1)

        def show(label: str, fraction: float) -> None:
            bar.update(task, description=label.replace("[", r"\["), completed=fraction)
            bar.start()

        try:
            yield show
        finally:
            if bar.live.is_started:
                bar.stop()


def number(value: object, digits: int = 4) -> str:
    if value is None:
        return "–"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def printable(text: str) -> str:
    """A user's text cannot move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def say(text: str) -> None:
    print(printable(text))


def print_table(
    title: str,
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    *,
    digits: int = 4,
    left: bool = False,
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=digits < 4)
    for place, name in enumerate(header):
        table.add_column(
            Text(printable(name)), justify="right" if place and not left else "left", no_wrap=True
        )
    for row in rows:
        table.add_row(*(Text(number(cell, digits)) for cell in row))
    say(title)
    console = Console()
    # Numbers are never cut to fit a narrow terminal.
    console.width = max(console.width, 400)
    console.print(table)


def describe(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {number(value)}" for name, value in settings.items()
    )


def print_json(content: dict[str, Any]) -> None:
    def strict(value: PyTree) -> PyTree:
        # JSON has no infinity, and a radius may be one.
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content)))


def exit_status(status: str) -> int:
    if status != "ok":
        print(f"jaxda: The run failed: {status}.", file=sys.stderr)
    return int(status != "ok")


def picture_path(out: Path | None, default: Path, overwrite: bool) -> Path:
    """The default picture is ours to redraw; a path that the user names is protected."""
    path = out or default
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"The picture {path} must end in {', '.join(_PICTURES)}.")
    require_writable([path], overwrite=overwrite or out is None)
    return path


def save_figure(figure: "Figure", path: Path) -> None:
    with writing(path) as (draft,):
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=130)
