import os
from pathlib import Path

import pytest
import torch


@pytest.fixture
def tf32(request):
    """Off unless the test's parameter asks for it, since the networks' own convolutions would round."""
    backends = torch.backends.cuda.matmul, torch.backends.cudnn
    before = [backend.allow_tf32 for backend in backends]
    for backend in backends:
        backend.allow_tf32 = getattr(request, "param", False)
    yield
    for backend, allowed in zip(backends, before, strict=True):
        backend.allow_tf32 = allowed


@pytest.fixture
def public_data():
    """The folder of public data that docs/benchmarks.md describes."""
    if not (folder := os.environ.get("FSR_DATA")):
        pytest.skip("needs FSR_DATA")
    return Path(folder)
