"""The closed form as a learned upsampling of feature maps."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.layer import mu_from
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.support.checks import check_choice, check_device, check_images, real, whole
from fsr_torch.support.tensors import no_autocast, replicate, working


class ConvInverse2d(nn.Module):
    """Upsample by inverting a learned depthwise strided convolution, after Converse2D (Huang et al. 2025).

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
        super().__init__()
        check_choice("padding", padding, ("replicate", "zeros", "circular"))
        self.scale = whole("scale", scale)
        self.padding = padding
        channels, size = whole("channels", channels), whole("kernel_size", kernel_size)
        self.logits = nn.Parameter(torch.randn(1, channels, size, size) / 2)
        self.log_mu = nn.Parameter(torch.full((1, channels, 1, 1), real("mu", mu, above=0)).log())

    @property
    def kernel(self) -> Tensor:
        """(1, C, k, k)"""
        return working(self.logits).flatten(2).softmax(2).view(self.logits.shape)

    @property
    def mu(self) -> Tensor:
        """(1, C, 1, 1)"""
        return mu_from(self.log_mu)

    def forward(self, y: Tensor) -> Tensor:
        check_images("y", y)
        check_device("the layer", self.logits, "y", y)
        _, channels, _, size = self.logits.shape
        if y.ndim != 4 or y.shape[1] != channels:
            raise ValueError(
                f"y must have shape (B, {channels}, H, W), got {tuple(y.shape)}; "
                "build the layer with y's channels"
            )
        margin = 0 if self.padding == "circular" else size - 1
        padded = working(y)
        with no_autocast(y):
            if margin:
                padded = (F.pad if self.padding == "zeros" else replicate)(padded, [margin] * 4)
            op = BlurDownsample(self.kernel.to(padded.dtype), self.scale, offset=(self.scale - 1) // 2)
            x = solve(padded, F.interpolate(padded, scale_factor=self.scale), op, self.mu.to(padded.dtype))
        return (F.pad(x, [-self.scale * margin] * 4) if margin else x).to(y.dtype)

    def extra_repr(self) -> str:
        _, channels, _, size = self.logits.shape
        return f"{channels}, scale={self.scale}, kernel_size={size}, padding={self.padding!r}"
