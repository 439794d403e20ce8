import ast
from pathlib import Path

import xlsim

ORDER = [
    *("core", "io", "geometry", "channel", "estimation", "scheduling", "precoding"),
    *("chain", "models", "link", "study.outline", "study.catalogue", "study.fingerprint"),
    *(f"study.{x}" for x in ("config", "inputs", "run", "results", "runner", "figures", "cli")),
    "study.__main__",
]


def place(module):
    found = [i for i, name in enumerate(ORDER) if f"{module}.".startswith(f"xlsim.{name}.")]
    return found[0] if found else None


def test_imports_point_one_way():
    root, edges = Path(xlsim.__file__).parents[1], set()
    for path in root.glob("xlsim/**/*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and place(module) is not None:
                edges |= {(module, f"{node.module}.{alias.name}") for alias in node.names}
    assert ("xlsim.models.downlink", "xlsim.core.ops") in edges
    assert [(a, b) for a, b in edges if (place(b) or 0) > place(a)] == []
