import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import jaxda

PACKAGE = Path(jaxda.__file__).parent
# Each package may import only those before it, so there is no cycle.
LAYERS = [
    "_version", "foundation", "linalg", "scores", "grids", "formats", "models", "observations",
    "localization", "state", "covariance", "inflation", "filters", "smoothers", "cycle", "tuning",
    "settings", "files", "analysis", "experiments", "io", "plots", "cli", "__main__",
]  # fmt: skip


def imported_parts(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = (
            [alias.name for alias in node.names]
            if isinstance(node, ast.Import | ast.ImportFrom)
            else []
        )
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (name.split(".")[1] for name in names if name.startswith("jaxda."))


def test_imports_point_one_way():
    level = {part: number for number, part in enumerate(LAYERS)}
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), part)
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
        for part in imported_parts(path)
    }
    assert ("filters", "linalg") in edges
    assert not [edge for edge in edges if level[edge[0]] < level[edge[1]]]
    assert ("filters", "models") not in edges


def test_no_underscore_name_crosses_a_package():
    defined, used = {}, {}
    for path in PACKAGE.rglob("*.py"):
        package = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.setdefault(package, set()).add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute):
                kind = defined if isinstance(node.ctx, ast.Store) else used
                kind.setdefault(package, set()).add(getattr(node, "id", None) or node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.setdefault(package, set()).update(alias.name for alias in node.names)
    ours = {name for names in defined.values() for name in names if re.match("_[a-zA-Z]", name)}
    assert "_check" in ours
    crossing = {
        (package, name)
        for package, names in used.items()
        for name in names & ours - defined.get(package, set())
    }
    assert not crossing


def test_importing_is_light_and_changes_nothing():
    script = (
        "import sys, jax, jaxda; "
        "print(*{'xarray', 'pandas', 'matplotlib', 'jaxda.io', 'jaxda.cli'} & set(sys.modules), "
        "jax.config.jax_enable_x64); "
        # This raises if the import has started the backend.
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True, env=environment)
        == "False\n"
    )
