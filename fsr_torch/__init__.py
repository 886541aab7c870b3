"""Closed-form super-resolution as a differentiable PyTorch layer."""

import lazy_loader

from fsr_torch.support import moved as _moved

_moved.keep_importable()

# The names in __init__.pyi load on first use, so that `fsr --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
