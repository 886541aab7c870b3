"""A user's y and confidence, checked and brought into the form that the core takes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.missing import checked, filled
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import grids, is_simple, packed, sharp_shape, try_to_interpolate, unpacked
from fsr_torch.support.tensors import Size, cast, each_tensor, first_tensor, replicate


class Observation(NamedTuple):
    op: Degradation
    given: Observed
    """y in the user's form. Missing samples that were NaN are 0."""
    y: Tensor
    """The same, packed."""
    confidence: Tensor | None
    """Packed too."""

    @property
    def shape(self) -> Size:
        """That of x."""
        return sharp_shape(self.op, self.given)

    def with_samples(self, y: Tensor) -> "Observation":
        """Another packed y, of the same shape."""
        return Observation(self.op, unpacked(self.op, y, self.given), y, self.confidence)

    def through(self, op: Degradation) -> "Observation":
        """The same samples, as those of another operator whose y has the same form."""
        return Observation(op, self.given, self.y, self.confidence)

    def for_x(self, mu: float | Tensor, axes: int) -> float | Tensor:
        """A μ for each sample may have y's number of axes, where a user's operator changes that."""
        if isinstance(mu, Tensor) and mu.ndim == self.y.ndim != axes and mu.numel() == mu.shape[0]:
            return mu.reshape(-1, *[1] * (axes - 1))
        return mu

    def interpolation(self) -> Tensor | None:
        """Bicubic, after filling any gaps. None unless y is a picture of x's channels, or frames of one."""
        if self.confidence is None or not isinstance(self.given, Tensor):
            return try_to_interpolate(self.op, self.given)
        return try_to_interpolate(self.op, unpacked(self.op, filled(self.y, self.confidence), self.given))

    def nearest(self) -> Tensor | None:
        """Each sample repeated, after filling any gaps. None unless y is one picture at a whole scale."""
        shape = self.shape
        if not is_simple(self.op) or not self.given.ndim == len(shape) == 4 or self.y.shape[1] != shape[1]:
            return None
        scales = [grid.scale for grid in grids(self.op, self.y, shape[2:])]
        if any(scale % 1 for scale in scales):
            return None
        x = torch.nn.functional.interpolate(filled(self.y, self.confidence), scale_factor=scales)
        rows, columns = [n - m for n, m in zip(shape[2:], x.shape[2:], strict=True)]  # beyond real borders
        return replicate(x, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))


def observe(y: Observed, op: Degradation, confidence: Any, dtype: torch.dtype) -> Observation:
    y = cast(y, dtype) if isinstance(y, Tensor) else each_tensor(lambda part: cast(part, dtype), y)
    if confidence is None:
        return Observation(op, y, packed(op, y), None)
    y, confidence = _checked(confidence, y)
    return Observation(op, y, packed(op, y), packed(op, confidence))


def dtype_of(y: Observed) -> torch.dtype:
    """The one that holds all of y's tensors."""
    if isinstance(y, Tensor):
        return y.dtype
    dtype = first_tensor(y).dtype
    for part in y:
        dtype = torch.promote_types(dtype, dtype_of(part))
    return dtype


def _checked(confidence: Any, y: Observed) -> tuple[Observed, Observed]:
    """For a `Stack`, the confidence is one for all parts, or a tuple in which None is 1."""
    if isinstance(y, Tensor):
        return (y, torch.ones_like(y)) if confidence is None else checked(confidence, y)
    confidences = confidence if isinstance(confidence, (tuple, list)) else [confidence] * len(y)
    if len(confidences) != len(y):
        raise ValueError(
            f"got {len(confidences)} confidences for {len(y)} observations; "
            "give one for each, with None for 1"
        )
    pairs = [_checked(*pair) for pair in zip(confidences, y, strict=True)]
    return tuple([pair[0] for pair in pairs]), tuple([pair[1] for pair in pairs])
