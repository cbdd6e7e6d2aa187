"""The public surface, a line for each name, argument and flag. Run it to add to the record."""

import dataclasses
import importlib
import inspect
from pathlib import Path

RECORD = Path(__file__).parent / "data" / "surface.txt"
MODULES = "jaxda", "jaxda.experiments", "jaxda.io", "jaxda.plots", "jaxda.scores"
# Their names are flat names too, and the arguments are recorded once, under those.
NAMESPACES = (
    "jaxda.covariance",
    "jaxda.filters",
    "jaxda.inflation",
    "jaxda.localization",
    "jaxda.state",
    "jaxda.models",
    "jaxda.observations",
    "jaxda.smoothers",
    "jaxda.tuning",
)


def exported(modules=MODULES):
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = parameter.default
        plain = default is None or isinstance(default, bool | int | float | str)
        shown = " required" if default is parameter.empty else f"={default!r}" if plain else "=..."
        position = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        yield f"{name}({parameter.name}{shown}) {position}"


def surface():
    from jaxda import FILTERS, Cause, experiments
    from jaxda.cli import app

    lines = {f"filter {name}" for name in FILTERS} | {
        f"experiment {name}" for name in experiments.NAMES
    }
    lines |= {f"jaxda.Cause.{cause.name}={cause.value}" for cause in Cause}
    lines |= {name for name, _ in exported(NAMESPACES)}
    for name, thing in exported():
        lines.add(name)
        if inspect.isfunction(thing):
            lines.update(_arguments(name, thing))
        elif dataclasses.is_dataclass(thing):
            if name.removeprefix("jaxda.") not in RETURNED_ONLY:
                lines.update(_arguments(name, thing.__init__))
            hidden = *INTERNAL.get(thing.__name__, ()), *SEAM
            members = {field.name for field in dataclasses.fields(thing)} | set(dir(thing))
            for member in (m for m in members if not m.startswith("_") and m not in hidden):
                lines.add(f"{name}.{member}")
                if inspect.isroutine(method := getattr(thing, member, None)):
                    lines.update(_arguments(f"{name}.{member}", method))
    for command in "run", "compare", "tune", "analyse", "plot", "inspect", "observe", "calibrate":
        for argument in app[command].assemble_argument_collection(
            default_parameter=app.default_parameter
        ):
            if not argument.children:
                lines.update(
                    f"jaxda {command} {flag}" for flag in argument.names if flag.startswith("--")
                )
    return lines


# Users receive these, and never build them.
RETURNED_ONLY = {
    "Analysis", "Calibration", "CentredEnsemble", "Innovation", "ShrunkCovariance", "Solution",
    "Forecast", "Status", "Tuning", "experiments.Run", "io.DatasetAnalysis", "io.DatasetProblem",
    "FieldWindow", "StateSpace",
}  # fmt: skip
# Members that the package shares within itself, and does not document.
SEAM = (
    "layout",
    "require_distances",
    "describe",
    "solve",
    "sums",
    "combine",
    "estimate",
    "begin",
    "fit",
)
INTERNAL = {
    "Localization": (
        "check_radius",
        "embedded",
        "full_radius",
        "limit",
        "per_axis",
        "per_column",
        "places",
        "varies",
        "weights",
    ),
    "Observation": ("only",),
    "HybridEnKF": ("target",),
    **dict.fromkeys(("IterativeEnKS", "Var4D"), ("cycle",)),
    "Options": ("guards",),
    "ShrunkCovariance": ("ensemble", "factors", "target_weight"),
    "Status": ("is_bad_input",),
    "CentredEnsemble": ("mesh",),
    "Innovation": ("whiten", "raw_departure", "raw_anomalies", "linearised", "adjoint"),
    "BlockNoise": ("blocks", "sizes"),
    "QG": ("tendency",),
    **dict.fromkeys(("Select", "Linear", "Interpolate", "PerCycle"), ("linear",)),
    **dict.fromkeys(("Gaussian", "GaspariCohn"), ("reach",)),
}

if __name__ == "__main__":
    known = set(RECORD.read_text().splitlines()) if RECORD.exists() else set()
    RECORD.write_text("\n".join(sorted(known | surface())) + "\n")
