"""What `upscale` and `fuse` are told, checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

from torch import Tensor, nn

from fsr_torch.models.light.network import LightNet
from fsr_torch.models.quantization import Compression
from fsr_torch.models.weights import is_shipped, pretrained
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.support.checks import check_choice, per_axis, real, whole
from fsr_torch.support.names import FOR_LIGHTS, FOR_MOSAICS, METHODS, SHIPPED
from fsr_torch.support.tensors import working

Weights = str | PathLike[str] | nn.Module | None


@dataclass(frozen=True)
class Options:
    """The fields are the arguments of `upscale`."""

    scale: float | Sequence[float]
    prior: str | nn.Module
    """A classical prior's name, or a network."""
    filter: str | None
    kernel: Tensor | None
    blur: float | Sequence[float] | str | None
    estimator: str | PathLike[str] | None
    noise: float | Tensor | None
    luma: bool
    align: str
    padding: str
    tile: int | None
    progress: bool
    sensor: Sensor | None
    may_choose: bool = False
    """Whether the prior is only the default, which gives way to "light" where that fits."""
    report: Callable[[Any], object] = field(default=id, repr=False)
    """Gets each `Judged`."""
    jpeg: Compression | None = None
    decoded: Tensor | None = None
    """Once the compression has been undone, y as it was before."""
    undone: Tensor | None = None
    """For each sample, (B, 1, 1, 1): how far undoing it moved the samples, RMS."""

    @property
    def needs_inspection(self) -> bool:
        """Whether a shipped network is to undo a reduction that nobody has stated."""
        is_stated = any(part is not None for part in (self.filter, self.kernel, self.blur))
        return not is_stated and is_shipped(self.prior)

    def of_sample(self, i: int) -> "Options":
        return self if self.undone is None else replace(self, undone=self.undone[i, None])

    def of_channels(self, channels: slice) -> "Options":
        return (
            self if self.kernel is None else replace(self, kernel=kernel_of_channels(self.kernel, channels))
        )

    def check(self, y: Tensor) -> None:
        """Against pictures or volumes like y."""
        if self.noise is not None:
            real("noise", self.noise, least=0)
        if self.luma and y.shape[1] not in (1, 3):
            raise ValueError(
                f"luma needs a grey or an RGB picture, got {y.shape[1]} channels; leave luma off"
            )
        if self.sensor is None:
            return
        if y.ndim != 4 or y.shape[1] != 1 or min(y.shape[2:]) < max(self.sensor.period):
            raise ValueError(
                f"a mosaic has one channel and at least one tile of its pattern, got shape {tuple(y.shape)}; "
                "pass the sensor's samples as they are, or leave out mosaic"
            )
        if self.jpeg is not None:
            raise ValueError("a mosaic's compression cannot be undone; leave jpeg out, and give its noise")
        whole_scales(self.scale, "; a mosaic takes no fractions, so take the next larger one and reduce that")
        method = "light" if isinstance(self.prior, LightNet) else self.prior
        if self.luma or method in FOR_LIGHTS or self.blur == "auto":
            what = "luma" if self.luma else "blur='auto'" if self.blur == "auto" else f"the method {method!r}"
            raise ValueError(f"{what} does not serve mosaics; leave it out, or demosaic at scale 1 first")


def kernel_of_channels(kernel: Tensor, channels: slice) -> Tensor:
    """Their own part of it, if it has channels."""
    return kernel if kernel.ndim < 4 or kernel.shape[1] == 1 else kernel[:, channels]


def whole_scales(scale: float | Sequence[float], hint: str = "") -> list[int]:
    return [whole("scale", one, hint=hint) for one in per_axis("scale", scale, 2)]


def choose_prior(y: Tensor, method: str | None, weights: Weights, mosaic: bool = False) -> str | nn.Module:
    """A classical prior's name, or a network on y's device."""
    if weights is not None and method is not None:
        raise ValueError(f"got both weights and the method {method!r}; give one of them")
    if weights is None and method is None:
        weights = FOR_MOSAICS if mosaic else "unrolled" if y.ndim == 4 else None
        method = "gradient"
    if weights is None:
        check_choice("method", method, METHODS)
        assert method is not None
        if method not in (*SHIPPED, "light"):
            return method
        if y.ndim == 5 and method in SHIPPED:
            raise ValueError(
                f"the method {method!r} takes no volumes; use light, l2, gradient, tv, wavelet or sparse"
            )
        weights = method
    return weights if isinstance(weights, nn.Module) else pretrained(weights).to(working(y))
