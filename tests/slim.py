"""Install the slim wheel, hide all that it does not require, and use it: `make test-slim`."""

import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
USES = """
import torch
import fsr_torch as fsr
from fsr_torch import native

assert all(getattr(fsr, name) for name in fsr.__all__)
assert native.describe().startswith("native")
y, op = torch.rand(1, 3, 12, 12), fsr.Resize(2)
with torch.no_grad():
    for name in ("prior", "unrolled"):
        model = fsr.pretrained(name)
        assert torch.allclose(fsr.freeze(model, op)(y), model(y, op), atol=1e-3)
    assert fsr.upscale(y, 2).shape == (1, 3, 24, 24)
"""
FLOW = "from fsr_torch.restore.frames.flow import optical_flow; optical_flow(*torch.rand(2, 40, 40))"
LACKS = {
    "fsr.Wavelet()": "pip install PyWavelets",
    FLOW: "pip install scikit-image",
    "import fsr_torch.metrics": "pip install scikit-image",
    "import fsr_torch.lightning": "pip install",
    "import fsr_torch.deepinv": "pip install deepinv",
    "import runpy; runpy.run_module('fsr_torch', run_name='__main__')": "pip install 'fsr-torch-slim[full]'",
}


def required(distribution, extras=("",)):
    """The installed distributions that it needs, directly or not."""
    for line in distribution.requires or ():
        needed = Requirement(line)
        if needed.marker is None or any(needed.marker.evaluate({"extra": extra}) for extra in extras):
            other = metadata.distribution(needed.name)
            yield other
            yield from required(other, ("", *needed.extras))


def install(wheel, folder):
    """The wheel, and links to what it requires."""
    pip = sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--target"
    subprocess.run([*pip, folder, wheel], check=True)
    (slim,) = metadata.distributions(path=[str(folder)])
    own = {Requirement(line).name for line in slim.requires if "extra" not in line}
    assert own == {"lazy-loader", "numpy", "safetensors", "torch"}, own
    for other in required(slim):
        for top in {file.parts[0] for file in other.files} - {"..", "__pycache__"}:
            if not (folder / top).exists():
                (folder / top).symlink_to(other.locate_file(top))


def run(code, folder):
    """Without site-packages, and without the checkout."""
    start = f"import sys; sys.path.insert(0, {str(folder)!r})\n"
    command = sys.executable, "-I", "-S", "-c", start + code
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def main():
    wheel = max((ROOT / "dist").glob("fsr_torch_slim-*.whl"), key=lambda path: path.stat().st_mtime)
    readme = (ROOT / "README.md").read_text("utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)
    assert examples
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        install(wheel, folder)
        used = run("".join(examples) + USES, folder)
        assert used.returncode == 0, used.stderr
        for code, command in LACKS.items():
            refused = run(f"import torch, fsr_torch as fsr\n{code}", folder)
            assert command in refused.stderr.strip().rpartition("\n")[2], (code, refused.stderr)
    print(f"{wheel.name} works alone")


if __name__ == "__main__":
    main()
