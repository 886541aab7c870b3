"""The data term and the bounds, which ADMM may split off."""

import math
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.observation import Observation
from fsr_torch.splitting.fidelities import Fidelity, Squared, curvature
from fsr_torch.splitting.guide import Guide
from fsr_torch.support.checks import check_device
from fsr_torch.support.tensors import with_axes

Box = tuple[Tensor, Tensor]
_SPLIT_WEIGHT = 0.25
"""The weight of the data term's splitting, over that term's curvature."""


class DataTerm:
    """Σ confidence·f(A x; y), on the packed y."""

    def __init__(self, observed: Observation, guide: Guide, fidelity: Fidelity | None, axes: int) -> None:
        self.is_split = fidelity is not None or observed.confidence is not None
        self._fidelity = fidelity or Squared()
        # A value that is missing may be out of a fidelity's range.
        self._y = with_axes(observed.y if fidelity is None else guide.whole.y, axes)
        self._confidence = self._y.new_ones(())
        if observed.confidence is not None:
            self._confidence = with_axes(observed.confidence, axes)
        self.weight: Tensor | float = 1.0
        """That of its splitting, against which the x-step's μ counts."""
        if self.is_split:
            if not 0 <= (least := self._confidence.min().item()) < math.inf:
                raise ValueError(f"confidence must be finite and at least 0, got a tensor that holds {least}")
            whole = with_axes(guide.whole.y, axes)
            self._fidelity._check(whole)
            self.weight = _SPLIT_WEIGHT * curvature(self._fidelity, whole, self._confidence, guide.contrast)

    def prox(self, v: Tensor) -> Tensor:
        step = self._confidence / self.weight
        if type(self._fidelity) is Squared:
            return self._fidelity.prox(v, self._y, step)
        z = self._fidelity.prox(v.clone(), self._y.clone(), step)  # a user's may work in place
        return z.where(self._confidence > 0, v)

    def value(self, z: Tensor) -> Tensor:
        terms = self._fidelity.value(z, self._y)
        return z.new_zeros(len(z)) if terms is None else (self._confidence * terms).flatten(1).sum(1)


def box_of(bounds: Any, y: Tensor) -> Box | None:
    """Both bounds as tensors, or None if there is neither."""
    if bounds is None:
        return None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair such as (0, 1) or (0, None), got {bounds!r}")
    low, high = (
        b if isinstance(b, Tensor) else y.new_full((), end if b is None else b)
        for b, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    for bound in (low, high):
        if bound.ndim:
            check_device("a bound", bound, "y", y)
    if not (low.to(y) <= high.to(y)).all():
        raise ValueError(f"bounds must be in the order (least, largest), got {bounds}")
    return None if bounds[0] is None and bounds[1] is None else (low.to(y), high.to(y))


def rounded_within(x: Tensor, dtype: torch.dtype, box: Box | None) -> Tensor:
    """x in a dtype that may be coarser, and still within the box."""
    coarse = x.to(dtype)
    if box is None or dtype == x.dtype:
        return coarse
    step = torch.finfo(dtype).eps * coarse.detach().abs()
    return coarse + step * (coarse.to(x.dtype) < box[0]) - step * (coarse.to(x.dtype) > box[1])
