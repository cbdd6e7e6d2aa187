"""`--config FILE.toml`, as the flags that it stands for."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cyclopts import App

ON_FILES = "analyse", "inspect", "observe"
# Stands for --adaptive-inflation with nothing to go on from.
START = "start"


def _flags(app: App, command: str) -> set[str]:
    arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    return {name for argument in arguments for name in argument.names}


def expand(app: App, arguments: Sequence[str]) -> list[str]:
    arguments = list(arguments)
    if not arguments or arguments[0] not in ON_FILES:
        return arguments
    for place, word in enumerate(arguments):
        if word == "--adaptive-inflation" and [*arguments, "--"][place + 1].startswith("--"):
            arguments[place] += f"={START}"
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--") else [word])
    ]
    if "--config" not in words[:-1]:
        return arguments
    path = Path(words[words.index("--config") + 1])
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    own, known, added = (
        _flags(app, arguments[0]),
        set().union(*(_flags(app, c) for c in ON_FILES)),
        [],
    )
    for key, value in content.items():
        flag = "--" + key.replace("_", "-")
        if key == "ensemble":
            if len(arguments) < 2 or arguments[1].startswith("--"):
                arguments[1:1] = map(str, value if isinstance(value, list) else [value])
        elif flag not in known or flag == "--config":
            raise ValueError(f"{path} has {key!r}, which is not a flag of jaxda {arguments[0]}.")
        # One file can serve all three commands, but not their one output.
        elif flag in own and flag not in words and (key != "out" or arguments[0] == "analyse"):
            added += _as_words(flag, value, own)
    return arguments + added


def _as_words(flag: str, value: object, known: set[str]) -> Iterator[str]:
    if value is True:
        yield f"{flag}={START}" if flag == "--adaptive-inflation" else flag
    elif value is False:
        yield from {f"--no-{flag[2:]}"} & known
    elif isinstance(value, Mapping):
        for name, item in value.items():
            if isinstance(item, Mapping):
                yield from (f"{flag}={name}:{key}={own}" for key, own in item.items())
            else:
                mark = ":" if flag == "--bounds" else ","
                text = mark.join(map(str, item)) if isinstance(item, list) else item
                yield f"{flag}={name}={text}"
    elif isinstance(value, list) and flag in ("--variables", "--radii", "--position"):
        yield f"{flag}={','.join(map(str, value))}"
    else:
        yield from (f"{flag}={item}" for item in (value if isinstance(value, list) else [value]))
