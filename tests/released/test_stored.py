"""What users stored with a release opens in this one, and gives the results that it gave then."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import fsr_torch as fsr
from fsr_torch.models.weights import load_estimator
from tests.released.store import modules, result

ROOT = Path(__file__).parents[2]
CUT_SHORT = "total variation", "huber", "poisson", "learned weight", "learned delta", "learned gain"
"""Three iterations of `admm` with rough steps, whose result depends on the steps' preconditioner."""
pytestmark = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("format-*")), ids=lambda p: p.name
)


def assert_as_then(found, folder):
    results = torch.load(folder / "results.pt")
    for name, module in found.items():
        torch.testing.assert_close(
            result(module, name), results[name], atol=0.035 if name in CUT_SHORT else 2e-5, rtol=0, msg=name
        )


def test_whole_modules(folder):
    assert_as_then(torch.load(folder / "modules.pt", weights_only=False), folder)


def test_state_dicts(folder):
    states, fresh = torch.load(folder / "states.pt"), modules()
    for name, state in states.items():
        fresh[name].load_state_dict(state)
    assert_as_then({name: fresh[name] for name in states}, folder)


def test_weight_files_and_the_checkpoint(folder):
    networks = {
        path.stem.replace("-", " "): (load_estimator if path.stem == "estimator" else fsr.pretrained)(path)
        for path in folder.glob("*.safetensors")
    }
    assert {"prior", "unrolled"} <= set(networks)
    assert_as_then(networks | {"run": fsr.pretrained(folder / "run.ckpt")}, folder)


@pytest.mark.slow
@pytest.mark.parametrize("network", [[], ["--model.network=unrolled"]], ids=["own", "shipped by name"])
def test_a_run_resumes_from_its_config_and_checkpoint(network, folder, tmp_path):
    stored = [f"--config={folder / 'config.yaml'}", *network, f"--ckpt_path={folder / 'run.ckpt'}"]
    longer = ["--trainer.max_epochs=2", f"--trainer.default_root_dir={tmp_path}"]
    subprocess.run([sys.executable, "-m", "training", "fit", *stored, *longer], cwd=ROOT, check=True)
    assert torch.load(next(tmp_path.rglob("*.ckpt")))["global_step"] == 4
