"""These tests run on the real device where there is one. Otherwise Triton's interpreter runs the kernels."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

from fsr_torch.core.backends import backend_on


@pytest.fixture
def device(device):
    return torch.empty(0, device=device).device  # with its index


@pytest.fixture
def triton(device, monkeypatch):
    """Turn the kernels on. If they fail their trial at first use, so does the test."""
    if find_spec("triton") is None or device.type not in ("cpu", "cuda"):
        pytest.skip("needs Triton")
    version = pytest.importorskip("triton", minversion="3.6").__version__
    if device.type == "cpu" and version.startswith("3.6") and np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        pytest.skip("Triton 3.6's interpreter needs a NumPy before 2.4")
    monkeypatch.setenv("FSR_NATIVE", "triton")
    assert backend_on(device).name == "Triton"


@pytest.fixture(params=["portable", "triton"])
def backend(request, monkeypatch):
    torch.compiler.reset()
    if request.param == "triton":
        request.getfixturevalue("triton")
    else:
        monkeypatch.setenv("FSR_NATIVE", "0")
    return request.param


@pytest.fixture
def any_backend(backend, device):
    """For work that is too much for the interpreter."""
    if backend == "triton" and device.type == "cpu":
        pytest.skip("too slow in Triton's interpreter")
