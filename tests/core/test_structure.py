"""The rules of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import torch

import fsr_torch as fsr
from fsr_torch import _compat

PACKAGE = Path(fsr.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imports(name):
    for node in ast.walk(ast.parse(SOURCES[name])):
        if isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (module if module in SOURCES else node.module for module in inner)


def test_imports_point_downward():
    graph = {name: {module for module in imports(name) if module in SOURCES} for name in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)  # a circle raises
    used = {module for name in graph if name.startswith("fsr_torch.core") for module in graph[name]}
    assert [module for module in used if not module.startswith(("fsr_torch.core", "fsr_torch._"))] == []


@pytest.mark.parametrize(
    ("home", "pattern"),
    [
        ("fsr_torch.operators", r"\bop\._|isinstance\([^)]*(BlurDownsample|Resize|Frames|Builtin(?=Deg))"),
        ("fsr_torch._compat", r"\btorch\._[a-zA-Z]|\._version\b|fp32_precision|compiler\.is_exporting"),
    ],
)
def test_private_names_stay_at_home(home, pattern):
    users = {name for name, text in SOURCES.items() if re.search(pattern, text)}
    assert users
    assert [name for name in users if not name.startswith(home)] == []


@pytest.mark.slow
def test_eager_calls_outlive_torchs_private_names():
    code = """if True:
        import torch
        names = "_are_functorch_transforms_active", "_len_torch_dispatch_stack"
        kept = {name: vars(torch._C).pop(name) for name in names}
        import fsr_torch._compat
        vars(torch._C).update(kept)  # torch itself would know the new names
        import fsr_torch as fsr
        y = torch.ones(1, 1, 4, 4, requires_grad=True)
        fsr.solve(y, None, fsr.BlurDownsample(torch.ones(3, 3) / 9, 2), 0.1).sum().backward()
        print(round(y.grad.sum().item()))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "64"


@pytest.mark.parametrize(
    "run", [lambda f, y: torch.compile(f, backend="eager")(y), lambda f, y: torch.export.export(f, (y,))]
)
def test_an_old_torch_is_refused_the_compiler(run, monkeypatch):
    monkeypatch.setattr(_compat, "CAN_COMPILE", False)
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=r"needs torch 2\.\d+ or later"):
        run(fsr.Resize(2), torch.ones(1, 1, 4, 4))
