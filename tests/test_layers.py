"""Imports run one way, also those inside functions."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lmisi"
LAYERS = [
    {"errors", "arguments", "budget", "numerics", "patterns", "printing"},
    {"linalg", "optimisers"},
    {"systems"},
    {"frequency"},
    {"loops", "centralised"},
    {"goals", "structures"},
    {"problems"},
    {"verify", "tuning"},
    {"reduction"},
    {"convex", "deployment"},
    {"search", "files", "plots"},
    {"design"},
    {"plants", "studies", "cli", "__main__", "__init__"},
]
LEVEL = {part: level for level, layer in enumerate(LAYERS) for part in layer}
IMPORT = r"^ *(import [\w.]+(?: as \w+)?(?= *#|$)|from [\w.]+ import (?:\([^)]*\)|.*))"
SOLVERS = {"picos", "cvxopt", "clarabel", "qics", "mosek"}


def imports(path):
    statements = re.findall(IMPORT, path.read_text(encoding="utf-8"), re.MULTILINE)
    for node in ast.parse("\n".join(statements)).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        else:
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")})
)
def test_a_part_imports_only_from_below(part):
    own = part.removesuffix(".py")
    for path in [PACKAGE / part] if part != own else (PACKAGE / part).rglob("*.py"):
        for name in imports(path):
            top, other = [*name.split("."), "__init__"][:2]
            if top == "lmisi" and other != own:
                level = LEVEL.get(other, len(LAYERS) - 1)
                beside = level == LEVEL[own] and level in (0, len(LAYERS) - 1)
                assert level < LEVEL[own] or beside, f"{path} imports {name}"
                assert not ("lmi" in path.parts and other == "systems"), f"{path} knows plants"
            assert not (own == "verify" and top in SOLVERS), f"{path} knows a solver"


def test_importing_the_package_loads_nothing_heavy():
    heavy = {"control", "matplotlib", "h5py", "pandas", "dask", *SOLVERS}
    code = f"import sys, lmisi; print(sorted({heavy} & set(sys.modules)))"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[]"
