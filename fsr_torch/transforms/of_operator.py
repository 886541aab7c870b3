"""An operator in the place of a transform."""

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._modes import tracing
from fsr_torch._tensors import Size, needs_graph, stand_in
from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.penalties import OfOperator
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.composed import is_stack
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import (
    check_observation,
    frames,
    image_shape,
    is_known,
    linearize,
    mixes_channels,
    packed,
    unpacked,
)
from fsr_torch.operators.pairs import channel_axis, observation_as_pairs, on_pairs
from fsr_torch.transforms.base import Transform

_matrices = Cache()


class OperatorTransform(Transform):
    """T x is `op(x)`, or `outer(op(x))` as for `Gradient() @ op`."""

    _weights: Tensor | None = None
    """One for each channel of T x. They enter `adjoint` and the penalty, and so weigh ‖T x − v‖²."""

    def __init__(self, op: Degradation, outer: Transform | None = None) -> None:
        super().__init__()
        self.op = op
        self.outer = outer

    def forward(self, x: Tensor) -> Observed:
        return self.op(x) if self.outer is None else self.outer(self.op(x))

    def adjoint(self, v: Observed, size: Size | None = None) -> Tensor:
        v = v if self.outer is None else self.outer.adjoint(v)
        check_observation(self.op, v, "the coefficients")
        if self._weights is not None:
            flat = packed(self.op, v)
            v = unpacked(self.op, flat * self._spread_weights(flat.shape[1]), v)
        return self.op.adjoint(v, size=size)

    def __matmul__(self, inner: Degradation) -> Transform:
        if not isinstance(inner, Degradation):
            return NotImplemented
        return OperatorTransform(self.op @ inner, self.outer)

    @property
    def _mixes_channels(self) -> bool:  # type: ignore[override]
        return mixes_channels(self.op)

    @property
    def _is_traceable(self) -> bool:  # type: ignore[override]
        return is_known(self.op) and (self.outer is None or self.outer._is_traceable)

    @property
    def _has_frames(self) -> bool:  # type: ignore[override]
        return channel_axis(self.op) == 2

    def _picture_shape(self, x: Tensor) -> Size:
        shape = image_shape(self.op, x)
        return *shape[:2], *shape[2 - x.ndim :]

    def _check_map(self, name: str) -> None:
        if self._has_frames or is_stack(self.op):
            raise ValueError(
                f"{name} is a map, and this transform gives several pictures; give one value each"
            )
        if self.outer is not None:
            self.outer._check_map(name)

    def _on_pairs(self) -> Transform:
        return OperatorTransform(on_pairs(self.op), self.outer)

    def _as_pairs(self, v: Observed) -> Observed:
        return observation_as_pairs(self.op, v)[0]

    def _weighted(self, weights: Tensor) -> Transform:
        other = OperatorTransform(self.op, self.outer)
        other._weights = weights
        return other

    def _penalty(self, x: Tensor, periodic: bool = False) -> OfOperator:
        linear = linearize(self.op, None, x)
        low = linear.low_shape(x.shape)
        if self.outer is not None and (frames(self.op) > 1 or image_shape(self.op, x) != low):
            raise ValueError(
                f"{type(self.outer).__name__} needs one picture, and {type(self.op).__name__} gives frames "
                "or further axes; let the operator give one picture"
            )
        outer = None if self.outer is None else self.outer._penalty(stand_in(low, x), periodic)
        if self._weights is not None:
            size = (low[2] // frames(self.op), *low[3:])
            scaling = linearize(MixChannels(self._roots(low[1])), None, stand_in((*low[:2], *size), x))
            linear = Chained([scaling, linear], tuple(x.shape), Cache())
        return OfOperator(linear, outer)

    def _roots(self, channels: int) -> Tensor:
        """The diagonal matrix of the weights' roots. While they stay the same, so does this tensor."""
        weights = self._weights
        assert weights is not None

        def build() -> Tensor:
            return torch.diag_embed(self._spread_weights(channels).flatten(1).sqrt())

        return (
            build()
            if tracing() or needs_graph(weights)
            else _matrices.get(weights, channels, build, [weights])
        )

    def _spread_weights(self, channels: int) -> Tensor:
        """For packed coefficients, in which further axes follow each channel."""
        assert self._weights is not None
        return self._weights.repeat_interleave(channels // self._weights.shape[1], 1)


def as_transform(transform: object) -> Transform | None:
    if transform is None or isinstance(transform, Transform):
        return transform
    if isinstance(transform, Degradation):
        return OperatorTransform(transform)
    raise TypeError(
        f"transform must be an fsr.Gradient, fsr.Wavelet or fsr.FilterBank, an operator, or None; "
        f"got {transform!r}"
    )
