import pytest
import torch


@pytest.fixture(autouse=True)
def _whole_convolutions(monkeypatch):
    """The layers around ours would round to TF32 on CUDA, and miss the CPU's result."""
    if torch.cuda.is_available():
        monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
