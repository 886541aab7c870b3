"""Several frames of one picture, as one low-resolution picture with the frames one below the other."""

from ctypes import CDLL

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._compat import has_values, is_exporting
from fsr_torch.core.geometry import Axes, Layout, blur_axes, canvas
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.matrices.blocks import Blocks, block_inverse
from fsr_torch.core.matrices.blur import Inverse, Matrix, blur_products
from fsr_torch.core.matrices.metric import Differences, Metric
from fsr_torch.core.products.base import Products

Frame = tuple[Tensor, Axes, list[list[int]]]
"""As `_moved` returns it."""


class Stack(Matrix):
    """Each frame is a blur with its own stencil, moved by a whole number of samples.

    `stencils` are (B|1, C|1, K·kh, kw), with the last frame first, and `offsets` (B|1, 1, K, 2).
    """

    stacked = True

    def __init__(self, layout: Layout, stencils: Tensor, offsets: Tensor, library: CDLL | None) -> None:
        if is_exporting():
            raise NotImplementedError(
                "Frames cannot be exported, since its shifts decide what is read; compile it"
            )
        shape, self.wraps = stencils.shape, layout.padding == "circular"
        stencils = stencils.unflatten(2, (layout.frames, -1)).flip(2)
        offsets = (
            offsets[:, 0].cpu() if has_values(offsets) else torch.zeros(1, layout.frames, 2, device="cpu")
        )
        if not offsets.isfinite().all() or not (
            self.wraps or (offsets.abs() < offsets.new_tensor(layout.high)).all()
        ):
            raise ValueError(
                f"shifts must be finite and keep every frame on the picture of size {layout.high}, "
                f"got one of {offsets.abs().max().item():g} of its pixels; give them in pixels of y"
            )
        # Beyond even the margin of "valid", a frame sees the border repeated.
        axes = blur_axes(
            layout._replace(padding=layout.padding.replace("valid", "replicate")), stencils.shape[3:]
        )
        self._frames = [_moved(stencils[:, :, k], offsets[:, k].long(), axes) for k in range(layout.frames)]
        self.products = _Blurs(self._frames, shape, library)
        self.tall = layout.frames > axes[0].scale * axes[1].scale
        self._periodic = all(axis.periodic for axis in axes)
        self._period = axes if self._periodic else canvas(axes)

    def build_gram(self) -> Gram:
        return Blocks(self.products, self._wrapped(), self._periodic)

    def normal_inverse(self, metric: Metric | None, x: Tensor) -> Inverse:
        if metric is None:
            assert isinstance(self.gram, Blocks)
            return self.gram.normal_inverse
        return block_inverse(
            self._wrapped(), (metric if metric.periodic else Differences(True).metric(x)).values
        )

    def _wrapped(self) -> list[tuple[Tensor, Axes]]:
        """The frames of a periodic picture: this one, or else a canvas around it."""
        return [
            (
                stencil,
                tuple(
                    p._replace(taps=a.taps, start=a.start) for p, a in zip(self._period, axes, strict=True)
                ),
            )
            for stencil, axes, _ in self._frames
        ]


class _Blurs(Products):
    """`shape` is that of all the stencils together."""

    def __init__(self, frames: list[Frame], shape: torch.Size, library: CDLL | None) -> None:
        self._frames, self._shape = frames, shape
        self._blurs = [blur_products(stencil, axes, library) for stencil, axes, _ in frames]

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([blur.apply(x) for blur in self._blurs], 2)

    def adjoint(self, w: Tensor) -> Tensor:
        (blur, part), *rest = zip(self._blurs, w.chunk(len(self._blurs), 2), strict=True)
        x = blur.adjoint(part)
        for blur, part in rest:
            x = blur.add_adjoint(x, part)
        return x

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        found, (height, width) = [], (self._shape[2] // len(self._blurs), self._shape[3])
        for blur, part, (_, _, places) in zip(
            self._blurs, w.chunk(len(self._blurs), 2), self._frames, strict=True
        ):
            whole = blur.gradient(part, x).chunk(len(places))
            found.append(
                torch.cat(
                    [g[..., i : i + height, j : j + width] for g, (i, j) in zip(whole, places, strict=True)]
                )
            )
        return torch.cat(found[::-1], 2).sum_to_size(self._shape)


def _moved(stencil: Tensor, offsets: Tensor, axes: Axes) -> Frame:
    """One array with each sample's stencil at its offset, its axes, and where in it those stencils lie."""
    least = offsets.amin(0)
    places, (down, right) = (offsets - least).tolist(), (offsets.amax(0) - least).tolist()
    if down or right:
        samples = stencil.expand(len(places), -1, -1, -1).split(1)
        stencil = torch.cat(
            [F.pad(s, (j, right - j, i, down - i)) for s, (i, j) in zip(samples, places, strict=True)]
        )
    moves = zip(axes, stencil.shape[2:], least.tolist(), strict=True)
    return (
        stencil,
        tuple(a._replace(taps=k, start=a.start + n) for a, k, n in moves),
        places if down or right else places[:1],
    )
