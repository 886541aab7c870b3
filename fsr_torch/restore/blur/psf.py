"""A kernel from a file, fitted to the pixels and the channels of the file that it has blurred."""

import math
import warnings
from collections.abc import Sequence

from torch import Tensor

from fsr_torch.io.calibration import Calibration
from fsr_torch.io.picture import Picture
from fsr_torch.restore.blur.acquisition import resampled

_SAME_SIZE = 0.005
"""Files round their sizes, so those within this share are taken for the same."""
_COARSEST = 4
"""A PSF is never measured on pixels that are so many times larger. Such a size is some program's default."""


def fitted_kernel(kernel: Tensor, calibration: Calibration, page: Picture, scales: Sequence[float]) -> Tensor:
    """In the pixels of that page enlarged by those scales, and for all channels of its file."""
    factors: list[float] = []
    for own, other, scale in zip(calibration.measured, page.calibration.measured, scales[::-1], strict=False):
        factor = own / other * scale if own and other else 1
        factors.insert(0, 1 if math.isclose(factor, 1, rel_tol=_SAME_SIZE) else factor)
    if (most := max(factor / scale for factor, scale in zip(factors, scales, strict=True))) > _COARSEST:
        warnings.warn(
            f"the kernel's file states pixels {most:.3g} times as large as this one's, so it was enlarged; "
            "if they are the same, save the kernel as a .npy file",
            stacklevel=1,
        )
    kernel = resampled(kernel, factors)

    channels = 3 if page.mosaic else page.stack.get("C", 1) * (page.samples.shape[2] - page.alpha)
    if kernel.ndim == len(scales) or kernel.shape[1] == channels:
        return kernel
    if channels == 1 and kernel.shape[1] == 3 and len(scales) == 2:  # a colour PSF for a grey picture
        return kernel[0].mean(0)
    raise ValueError(
        f"it has {channels} channel{'s' * (channels > 1)}, and the kernel has {kernel.shape[1]}; "
        "give a kernel for each channel, or pick one for all with --kernel-index"
    )
