"""The closed form as a learned layer for feature maps, with a kernel and a μ for each channel."""

import torch
from torch import Tensor, nn

from fsr_torch.closed_form.feature_solve import solve_features
from fsr_torch.core.products.features import FeatureGeometry
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_choice, check_device, check_images, real, whole
from fsr_torch.support.modes import fixed_sizes
from fsr_torch.support.positive import from_log
from fsr_torch.support.tensors import cast, no_autocast, working

_BIAS_OFFSET = 9.0
"""Converse2D's μ is the sigmoid of its bias less this, so it starts near 1e-4."""


class FeatureLayer(nn.Module):
    def __init__(self, scale: int) -> None:
        super().__init__()
        self.scale = whole("scale", scale)
        self._cache = Cache()

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"_cache": Cache(), **state})  # a stored `ConvInverse2d` may have none

    @fixed_sizes
    def forward(self, y: Tensor) -> Tensor:
        """From (B, C, h, w) to (B, C, scale·h, scale·w)."""
        kernel, mu, geometry = self._problem()
        check_images("y", y)
        check_device("the layer", kernel, "y", y)
        channels = kernel.shape[1]
        if y.ndim != 4 or y.shape[1] != channels:
            raise ValueError(
                f"y must have shape (B, {channels}, H, W), got {tuple(y.shape)}; "
                "build the layer with y's channels"
            )
        dtype = torch.promote_types(y.dtype, torch.float32)
        with no_autocast(y):
            return solve_features(y, cast(kernel, dtype), cast(mu, dtype), geometry, self._cache)

    def _problem(self) -> tuple[Tensor, Tensor, FeatureGeometry]:
        """The kernel, (1, C, k, k), μ, (1, C, 1, 1), and where the samples lie."""
        raise NotImplementedError


class Converse2D(FeatureLayer):
    """The layer of Huang et al. (2025), with its arguments and its `state_dict`.

    It inverts a learned depthwise strided convolution. With y padded, and the result cropped, it is

        solve(y, nearest(y), BlurDownsample(weight, scale), sigmoid(bias − 9) + eps)

    Args:
        in_channels: How many channels there are.
        out_channels: The same number, since channels do not mix.
        kernel_size: The kernels' side. `weight` is (1, C, k, k), and `bias` (1, C, 1, 1).
        scale: A whole number. 1 keeps the size.
        padding: The samples to add to each side of y.
        padding_mode: As in `F.pad`: "circular", "replicate", "reflect" or "constant".
        eps: The least μ.

    Example:
        >>> fsr.Converse2D(64, 64, kernel_size=2, scale=2)(torch.rand(4, 64, 10, 12)).shape
        torch.Size([4, 64, 20, 24])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        scale: int = 1,
        padding: int = 2,
        padding_mode: str = "circular",
        eps: float = 1e-5,
    ) -> None:
        super().__init__(scale)
        self.in_channels = whole("in_channels", in_channels)
        self.out_channels = whole("out_channels", out_channels)
        if in_channels != out_channels:
            raise ValueError(
                f"out_channels must equal in_channels, {in_channels}, got {out_channels}; "
                "change their number with a 1×1 convolution"
            )
        self.kernel_size = size = whole("kernel_size", kernel_size)
        self.padding = whole("padding", padding, least=0)
        check_choice("padding_mode", padding_mode, ("circular", "replicate", "reflect", "constant"))
        self.padding_mode = padding_mode
        self.eps = real("eps", eps, least=0)
        self.weight = nn.Parameter(_softmax(torch.randn(1, self.in_channels, size, size)))
        self.bias = nn.Parameter(torch.zeros(1, self.in_channels, 1, 1))

    @property
    def mu(self) -> Tensor:
        """(1, C, 1, 1)"""
        return torch.sigmoid(working(self.bias) - _BIAS_OFFSET) + self.eps

    def _problem(self) -> tuple[Tensor, Tensor, FeatureGeometry]:
        padding = "zeros" if self.padding_mode == "constant" else self.padding_mode
        return self.weight, self.mu, FeatureGeometry(self.scale, 0, self.padding, padding)

    def extra_repr(self) -> str:
        names = "kernel_size", "scale", "padding", "padding_mode", "eps"
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{self.in_channels}, {self.out_channels}, {settings}"


class ConvInverse2d(FeatureLayer):
    """A `Converse2D` for new networks: its kernels sum to 1, and its samples lie at their cells' centres.

    Each channel has a kernel and a μ, and its prior is y's nearest-neighbour interpolation:

        solve(y, nearest(y), BlurDownsample(kernel, scale, offset=(scale − 1) // 2), mu)

    Channels do not mix, so add a 1×1 convolution where a `ConvTranspose2d` changed their number.

    Args:
        channels: How many there are.
        scale: A whole number. 1 keeps the size.
        kernel_size: The kernels' side. Each is the softmax of `logits`, so it sums to 1.
        mu: The first μ. The parameter is `log_mu`.
        padding: "replicate" or "zeros" extends y by `kernel_size − 1` samples and crops the result, so that
            opposite borders barely meet. "circular" joins them.

    Example:
        >>> fsr.ConvInverse2d(64, scale=2)(torch.rand(4, 64, 10, 12)).shape
        torch.Size([4, 64, 20, 24])
    """

    def __init__(
        self,
        channels: int,
        scale: int = 2,
        *,
        kernel_size: int = 3,
        mu: float = 1e-2,
        padding: str = "replicate",
    ) -> None:
        super().__init__(scale)
        check_choice("padding", padding, ("replicate", "zeros", "circular"))
        self.padding = padding
        channels, size = whole("channels", channels), whole("kernel_size", kernel_size)
        self.logits = nn.Parameter(torch.randn(1, channels, size, size) / 2)
        self.log_mu = nn.Parameter(torch.full((1, channels, 1, 1), real("mu", mu, above=0)).log())

    @property
    def weight(self) -> Tensor:
        """The logits. KAIR's initialiser expects this and `bias` of any class with "Conv" in its name."""
        return self.logits

    @property
    def bias(self) -> None:
        return None

    @property
    def kernel(self) -> Tensor:
        """(1, C, k, k)"""
        return _softmax(working(self.logits))

    @property
    def mu(self) -> Tensor:
        """(1, C, 1, 1)"""
        return from_log(self.log_mu)

    def _problem(self) -> tuple[Tensor, Tensor, FeatureGeometry]:
        margin = 0 if self.padding == "circular" else self.logits.shape[-1] - 1
        return self.kernel, self.mu, FeatureGeometry(self.scale, (self.scale - 1) // 2, margin, self.padding)

    def extra_repr(self) -> str:
        _, channels, _, size = self.logits.shape
        return f"{channels}, scale={self.scale}, kernel_size={size}, padding={self.padding!r}"


def _softmax(logits: Tensor) -> Tensor:
    """Over each kernel of (1, C, k, k)."""
    return logits.flatten(2).softmax(2).view(logits.shape)
