"""Several operators that all observe the same picture."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from fsr_torch.core.autograd.combined import Stacked
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.packing import pack, unpack
from fsr_torch.operators.base import Builtin, Degradation, common_padding
from fsr_torch.operators.description import Description, Observed, Operator, describe
from fsr_torch.operators.pairs import on_pairs
from fsr_torch.support.checks import check_device
from fsr_torch.support.tensors import Size, first_tensor


class Stack(Builtin):
    """Several sensors that see one scene. y is a tuple with the observation of each.

    The data term is the sum of theirs. To weigh one, multiply its y by a factor and put a `MixChannels` with
    that factor after its operator.

    Example:
        >>> coarse = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.7), 4)
        >>> op = fsr.Stack(coarse, fsr.MixChannels(torch.full((1, 8), 1 / 8)))
        >>> y = op(torch.rand(1, 8, 32, 32))
        >>> y[0].shape, y[1].shape, fsr.solve(y, None, op, 1e-3).shape
        (torch.Size([1, 8, 8, 8]), torch.Size([1, 1, 32, 32]), torch.Size([1, 8, 32, 32]))
    """

    operators: Sequence[Degradation]

    def __init__(self, *operators: Degradation) -> None:
        super().__init__()
        if not operators or not all(isinstance(op, Degradation) for op in operators):
            kinds = ", ".join([type(op).__name__ for op in operators])
            raise TypeError(f"Stack takes one or more fsr.Degradation, got ({kinds}); write Stack(a, b)")
        self.operators = nn.ModuleList(operators)  # type: ignore[assignment]

    @property
    def padding(self) -> str | None:
        return common_padding(self.operators)

    def forward(self, x: Tensor) -> tuple[Observed, ...]:
        return tuple([op(x) for op in self.operators])

    def adjoint(self, y: Sequence[Observed], size: Sequence[int] | None = None) -> Tensor:
        self._check("y", y)
        self._run_hooks(y, size)
        size = self._sharp_shape(y)[2:] if size is None else size
        first, *rest = [op.adjoint(own, size=size) for op, own in zip(self.operators, y, strict=True)]
        return sum(rest, first)

    def _after(self, inner: Degradation) -> Degradation:
        if describe(inner)._frames:  # each part gets an axis of frames
            return Stack(*[part @ inner for part in self.operators])
        return super()._after(inner)

    @property
    def _sensors(self) -> Sequence[Operator]:
        return list(self.operators)

    def _parts(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        return [(op, x) for op in self.operators]

    def _on_pairs(self) -> "Stack":
        return Stack(*map(on_pairs, self.operators))

    @property
    def _descriptions(self) -> list[Description]:
        return [describe(op) for op in self.operators]

    @property
    def _mixes_channels(self) -> bool:  # type: ignore[override]
        return any(part._mixes_channels for part in self._descriptions)

    @property
    def _same_for_channels(self) -> bool:  # type: ignore[override]
        return all(part._same_for_channels for part in self._descriptions)

    @property
    def _is_known(self) -> bool:  # type: ignore[override]
        return all(part._is_known for part in self._descriptions)

    @property
    def _is_complex(self) -> bool:  # type: ignore[override]
        return any(part._is_complex for part in self._descriptions)

    def _linear(self, x: Tensor) -> Linear:
        return Stacked([part._linear(x) for part in self._descriptions], tuple(x.shape[1:]), self._cache)

    def _sharp_shape(self, y: Sequence[Observed]) -> Size:
        """The part with the largest picture tells it best."""
        areas = [math.prod(first_tensor(own).shape[-2:]) for own in y]
        best = 0
        for i, area in enumerate(areas):
            best = i if area > areas[best] else best
        return self._descriptions[best]._sharp_shape(y[best])

    def _image_shape(self, x: Tensor) -> Size:
        return self._linear(x).low_shape(x.shape)

    def _check(self, name: str, y: Observed) -> None:
        if not isinstance(y, (tuple, list)) or len(y) != len(self.operators):
            got = f"{len(y)} of them" if isinstance(y, (tuple, list)) else type(y).__name__
            raise TypeError(
                f"{name} must be a tuple of {len(self.operators)} observations, one for each operator of the "
                f"Stack and in their order, as op(x) gives them; got {got}"
            )
        for i, (part, own) in enumerate(zip(self._descriptions, y, strict=True)):
            part._check(f"{name}[{i}]", own)
            check_device(f"{name}[{i}]", first_tensor(own), f"{name}[0]", first_tensor(y))

    def _fits(self, y: Sequence[Observed], x: Tensor, linear: Linear) -> bool:
        assert isinstance(linear, Stacked)
        parts = zip(self._descriptions, y, linear.parts, strict=True)
        return all(part._fits(own, x, part_linear) for part, own, part_linear in parts)

    def _packed(self, y: Sequence[Observed]) -> Tensor:
        return pack(self._packed_parts(y), self._mixes_channels)

    def _unpacked(self, packed: Tensor, like: Sequence[Observed]) -> tuple[Observed, ...]:
        pieces = unpack(packed, [tuple(piece.shape) for piece in self._packed_parts(like)])
        return tuple(
            [part._unpacked(*pair) for part, *pair in zip(self._descriptions, pieces, like, strict=True)]
        )

    def _packed_parts(self, y: Sequence[Observed]) -> list[Tensor]:
        return [part._packed(own) for part, own in zip(self._descriptions, y, strict=True)]

    def _pictures(self, y: Sequence[Observed]) -> list[Tensor]:
        return [
            picture
            for part, own in zip(self._descriptions, y, strict=True)
            for picture in part._pictures(own)
        ]

    def _scale(self, y: Sequence[Observed], shape: Size) -> float:
        """The scale of the sharpest part."""
        return min([part._scale(own, shape) for part, own in zip(self._descriptions, y, strict=True)])
