"""Compile each Triton kernel for a GPU, such as sm_80 or gfx942, and print how much of it spills."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from fsr_torch.native.triton import kernels

CONSTANTS = {"HAS_BASE": True, "BLOCK": kernels.BLOCK}


def type_of(name):
    if name in CONSTANTS:
        return "constexpr"
    if name.startswith("of_"):
        return ("i64",) * 4
    return (
        ("i32",) * 2
        if name in ("low", "scale", "start", "taps")
        else "i32"
        if name == "channels"
        else "*fp32"
    )


def source_of(kernel, all_ones):
    """A launch makes a constant of each integer that is 1, so that form must compile too."""
    types = {name: type_of(name) for name in kernel.arg_names}
    constants = {name: value for name, value in CONSTANTS.items() if name in types}
    for i, (name, kind) in enumerate(types.items() if all_ones else ()):
        if isinstance(kind, tuple):
            types[name] = ("constexpr",) * len(kind)
            constants |= {(i, j): 1 for j in range(len(kind))}
        elif kind == "i32":
            types[name], constants[name] = "constexpr", 1
    return ASTSource(kernel, types, constants)


def spills(source, target):
    if target.startswith("gfx"):
        code = triton.compile(source, GPUTarget("hip", target, 64)).asm["amdgcn"]
        counts = re.findall(r"\.[sv]gpr_spill_count:\s+(\d+)", code)
    else:
        code = triton.compile(source, GPUTarget("cuda", int(target[3:]), 32)).asm["ptx"]
        counts = re.findall(r"(\d+) bytes spill", assembled(code))
    assert len(counts) == 2
    return sum(map(int, counts))


def assembled(ptx):
    """What NVIDIA's assembler, which comes with Triton, says of it."""
    assembler = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.ptx").write_text(ptx)
        line = [assembler, "-v", "--gpu-name", re.search(r"\.target (\w+)", ptx)[1], "a.ptx"]
        return subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stderr


if __name__ == "__main__":
    for name in ("blur", "adjoint", "gradient"):
        sources = [source_of(getattr(kernels, name), all_ones) for all_ones in (False, True)]
        print(name, sum(spills(source, sys.argv[1]) for source in sources))
