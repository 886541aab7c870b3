"""Complex operators as real ones, on pictures in which each channel is a pair: its real and imaginary part.

The solvers then serve them as they are, since ‖z‖² is the same for both forms.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._complex import from_pairs, paired, to_pairs, unpaired
from fsr_torch._modes import tracing
from fsr_torch._tensors import Size, needs_graph, working
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.composed import Composed
from fsr_torch.operators.description import Builtin, Observed, describe
from fsr_torch.operators.frames import Frames
from fsr_torch.operators.periodic import Periodic
from fsr_torch.operators.stack import Stack


def on_pairs(op: Degradation) -> Degradation:
    """It uses op's caches, so it is warm even though it is made anew for each call."""
    if op._is_builtin and describe(op)._same_for_channels and not describe(op)._is_complex:
        return op
    found = _on_pairs(op)
    found._holds_pairs = True  # type: ignore[assignment]
    return found


def observation_as_pairs(op: Degradation, y: Observed, confidence: Any = None) -> tuple[Observed, Any]:
    """y and its confidence for `on_pairs(op)`."""
    if isinstance(y, Tensor):
        axis = channel_axis(op)
        return to_pairs(y, axis), paired(confidence, axis - y.ndim)
    shares = confidence if isinstance(confidence, (tuple, list)) else [confidence] * len(y)
    if len(shares) != len(y):
        return y, confidence  # which is refused with the reason
    found = [observation_as_pairs(*triple) for triple in zip(_parts(op), y, shares, strict=True)]
    return tuple(pair[0] for pair in found), None if confidence is None else tuple(pair[1] for pair in found)


def gram_inverse(op: Degradation, r: Observed, mu: float | Tensor, size: Sequence[int] | None) -> Observed:
    pairs = observation_as_pairs(op, r)[0]
    mu = paired(mu, 1 - describe(op)._packed(r).ndim)
    return _from_pairs(op, on_pairs(op).gram_inverse(pairs, mu, size))


def _from_pairs(op: Degradation, y: Observed) -> Observed:
    if isinstance(y, Tensor):
        return from_pairs(y, channel_axis(op))
    return tuple(_from_pairs(*pair) for pair in zip(_parts(op), y, strict=True))


def channel_axis(op: Degradation) -> int:
    return 2 if describe(op)._frames else 1


def _parts(op: Degradation) -> Sequence[Degradation]:
    """Those of the `Stack` that it is or ends in."""
    return _parts(op.outer) if isinstance(op, Composed) else op.operators  # type: ignore[return-value]


def _on_pairs(op: Degradation) -> Degradation:
    if not op._is_builtin:
        return (_ExactPairs if op._inverts else _Pairs)(op)
    found: Any
    if isinstance(op, Composed):
        found = Composed(on_pairs(op.outer), on_pairs(op.inner))
    elif isinstance(op, Stack):
        found = Stack(*map(on_pairs, op.operators))
    elif isinstance(op, BlurDownsample) and op.kernel.is_complex():
        found = _ComplexBlur(op)
    elif isinstance(op, BlurDownsample):
        found = BlurDownsample(paired(op.kernel, 1 - op.kernel.ndim), op.scale, op.padding, op.offset)
    elif isinstance(op, Frames):
        found = Frames(paired(op.kernel, -3), op.scale, op.shifts, op.padding, op.offset)
    elif isinstance(op, MixChannels):
        found = MixChannels(torch.kron(op.matrix.contiguous(), op.matrix.new_ones(2).diag()))
    elif isinstance(op, Periodic):
        found = Periodic(lambda x: to_pairs(op._on_complex(from_pairs(x))), op.period, 2 * op.channels)
        found._measured, found._answered = op._measured, op._answered
    else:
        return _Pairs(op)
    found._cache = op._cache
    return found


class _ComplexBlur(Builtin):
    """Each channel's two parts, each blurred by the kernel's two parts, and summed in twos."""

    def __init__(self, op: BlurDownsample) -> None:
        super().__init__()
        self.op = op
        self.padding = op.padding

    def forward(self, x: Tensor) -> Tensor:
        return self._real_form(x)(x)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return self._real_form(y).adjoint(y, size)

    def _linear(self, x: Tensor) -> Linear:
        return self._real_form(x)._linear(x)

    def _sharp_shape(self, y: Tensor) -> Size:
        return self.op._sharp_shape(y)

    def _image_shape(self, x: Tensor) -> Size:
        return self.op._image_shape(x)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        return self.op._interpolate(y)

    def _real_form(self, x: Tensor) -> Composed:
        op = self.op
        kernel = self.op.kernel
        channels = x.shape[1] // 2
        op._check_kernel(x[:, ::2])

        def mixes() -> tuple[Tensor, Tensor]:
            identity, two = (torch.eye(n, dtype=working(x).dtype, device=x.device) for n in (channels, 2))
            return torch.kron(identity, two.repeat(2, 1)), torch.kron(identity, two.repeat_interleave(2, 1))

        def kernels() -> Tensor:
            whole = kernel if kernel.ndim == x.ndim else kernel[None, None]
            whole = whole.expand(-1, channels, *whole.shape[2:])
            return torch.stack([whole.real, -whole.imag, whole.imag, whole.real], 2).flatten(1, 2)

        copy, add = mixes() if tracing() else self._cache.get(x, ("mixes", channels), mixes)
        fresh = tracing() or needs_graph(kernel)
        parts = (
            kernels() if fresh else self._cache.get(x, ("parts", channels), kernels, [kernel], costly=True)
        )
        first = MixChannels(copy)
        blur = BlurDownsample(parts, op.scale, op.padding, op.offset)
        last = MixChannels(add)
        form = Composed(Composed(last, blur), first)
        form._cache = first._cache = blur._cache = last._cache = self._cache
        return form


class _Pairs(Degradation):
    """Any operator. Its adjoint has to be the conjugate transpose."""

    def __init__(self, op: Degradation) -> None:
        super().__init__()
        self.op = op
        self.padding = getattr(op, "padding", None)

    def forward(self, x: Tensor) -> Tensor:
        return to_pairs(self.op(from_pairs(x)))

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return to_pairs(self.op.adjoint(from_pairs(y), size=size))


class _ExactPairs(_Pairs):
    def gram_inverse(self, r: Tensor, mu: float | Tensor, size: Sequence[int] | None = None) -> Tensor:
        mu = unpaired(mu) if isinstance(mu, Tensor) else mu
        return to_pairs(self.op.gram_inverse(from_pairs(r), mu, size=size))
