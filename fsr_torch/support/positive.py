"""Quantities that must stay positive. A learned one is stored as its logarithm."""

from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.support.checks import check_float, keep, real
from fsr_torch.support.tensors import working


class WithPositives(nn.Module):
    """A module whose attribute `name` reads the parameter `log_name`, if it has learned that quantity."""

    def _keep_positive(self, name: str, value: float | Tensor, learn: bool) -> None:
        if learn:
            self.register_parameter(f"log_{name}", log_parameter(name, value))
        elif isinstance(value, Tensor):
            check_float(name, value)
            keep(self, name, value)
        else:
            keep(self, name, real(name, value, above=0))

    def __getattr__(self, name: str) -> Any:
        log = self.__dict__.get("_parameters", {}).get(f"log_{name}")
        return super().__getattr__(name) if log is None else from_log(log)


def log_parameter(name: str, value: float | Tensor) -> nn.Parameter:
    return nn.Parameter(torch.as_tensor(initial(name, value)).log())


def from_log(log: Tensor) -> Tensor:
    log = working(log)
    return log.exp().clamp_min(torch.finfo(log.dtype).tiny)


def initial(name: str, value: float | Tensor) -> float | Tensor:
    """A checked copy of a module's first value."""
    if not isinstance(value, Tensor):
        return real(name, value, above=0)
    check_float(name, value)
    if value.requires_grad:
        raise ValueError(
            f"{name} needs a gradient, which a module's initial value cannot get; "
            f"pass {name}.detach() with learn_{name}=True, or pass {name} anew for each call"
        )
    if not value.is_meta and not (good := (value > 0) & value.isfinite()).all():
        bad = value[~good][0].item()
        raise ValueError(f"{name} must be positive and finite, got a tensor that holds {bad}")
    return value.clone()
