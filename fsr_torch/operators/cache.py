"""Modules that were saved whole with `torch.save` look for this name here."""

from fsr_torch._cache import Cache

__all__ = ["Cache"]
