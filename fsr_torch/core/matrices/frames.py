"""Several frames of one picture: a stack of blurs, each moved by whole pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.backends import Backend, backend_for
from fsr_torch.core.geometry import Layout, blur_axes
from fsr_torch.core.matrices.base import ElementaryMatrix
from fsr_torch.core.matrices.blur import Blur, stencil_of
from fsr_torch.core.matrices.stack import FrameStack
from fsr_torch.support.compat import has_values
from fsr_torch.support.devices import pad


class ShiftedBlurs(FrameStack, ElementaryMatrix):
    """`stencils` are (B|1, C|1, K·kh, kw), with the last frame first, and `offsets` (B|1, 1, K, 2)."""

    host_reads_tensors = True

    def __init__(self, layout: Layout, stencils: Tensor, offsets: Tensor, backend: Backend) -> None:
        self._stencils_shape = stencils.shape
        stencils = stencils.unflatten(2, (layout.frames, -1)).flip(2)
        self._taps = stencils.shape[3:]
        # Beyond even the margin of "valid", a frame sees the border repeated.
        padding = "replicate" if layout.padding == "valid" else layout.padding
        axes = blur_axes(layout._replace(padding=padding), self._taps)

        blurs, self._corners = [], []
        for stencil, moves in zip(stencils.unbind(2), _read(offsets, layout).unbind(1), strict=True):
            # The samples of a batch share their axes, so each one's stencil gets its own place in an array.
            least = moves.amin(0)
            stencil, corners = _placed(stencil, moves - least)
            shifted = zip(axes, stencil.shape[2:], least.tolist(), strict=True)
            own_axes = tuple(axis._replace(taps=k, start=axis.start + n) for axis, k, n in shifted)
            blurs.append(Blur(stencil, own_axes, backend))
            self._corners.append(corners)
        self._blurs = blurs
        super().__init__(blurs, layout.high)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "ShiftedBlurs":
        kernels, offsets = tensors
        return ShiftedBlurs(layout, stencil_of(kernels, x), offsets, backend_for(x))

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        height, width = self._taps
        frames = []
        for blur, share, corners in zip(self._blurs, self.unpack(w), self._corners, strict=True):
            arrays = blur.products.gradient(share, x).chunk(len(corners))
            pairs = zip(arrays, corners, strict=True)
            frames.append(torch.cat([array[..., i : i + height, j : j + width] for array, (i, j) in pairs]))
        return torch.cat(frames[::-1], 2).sum_to_size(self._stencils_shape).flip(2, 3)


def _read(offsets: Tensor, layout: Layout) -> Tensor:
    """(B|1, K, 2) whole numbers, on the host."""
    if not has_values(offsets):
        return torch.zeros(1, layout.frames, 2, dtype=torch.long, device="cpu")
    offsets = offsets[:, 0].cpu()
    on_picture = layout.padding == "circular" or (offsets.abs() < offsets.new_tensor(layout.high)).all()
    if not (offsets.isfinite().all() and on_picture):
        raise ValueError(
            f"shifts must be finite and keep every frame on the picture of size {layout.high}, "
            f"got one of {offsets.abs().max().item():g} of its pixels; give them in pixels of y"
        )
    return offsets.long()


def _placed(stencil: Tensor, corners: Tensor) -> tuple[Tensor, list[list[int]]]:
    """Arrays that hold the stencil with its first tap at each of `corners`, and those corners."""
    down, right = corners.amax(0).tolist()
    if down == right == 0:
        return stencil, [[0, 0]]
    places = corners.tolist()
    samples = stencil.expand(len(places), -1, -1, -1).split(1)
    pairs = zip(samples, places, strict=True)
    return torch.cat([pad(sample, (j, right - j, i, down - i)) for sample, (i, j) in pairs]), places
