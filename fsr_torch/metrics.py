"""The paper's figures of merit, through scikit-image, for pictures on the 0–1 scale."""

import math

from torch import Tensor, from_numpy

from fsr_torch.support.optional import needed_for

with needed_for("fsr_torch.metrics"):
    from skimage.color import rgb2ycbcr
    from skimage.metrics import mean_squared_error, structural_similarity

_WINDOW = 11


def bt601_luma(x: Tensor) -> Tensor:
    """Luma from 16 to 235, over 255, as super-resolution papers use it. They leave grey as it is."""
    if x.shape[1] == 1:
        return x
    return from_numpy(rgb2ycbcr(x.numpy(), channel_axis=1)[:, :1] / 255).to(x.dtype)


def psnr(x: Tensor, truth: Tensor) -> float:
    error = mean_squared_error(truth.double().numpy(), x.double().numpy())
    return math.inf if error == 0 else -10 * math.log10(error)


def scores(x: Tensor, truth: Tensor, interpolated: Tensor | None = None) -> dict[str, float]:
    """RMSE, PSNR, ISNR (the gain over `interpolated`, if given) and SSIM of one picture."""
    decibels = psnr(x, truth)
    result = {"RMSE": 10 ** (-decibels / 20), "PSNR": decibels}
    if interpolated is not None:
        result["ISNR"] = decibels - psnr(interpolated, truth)
    if min(x.shape[2:]) < _WINDOW:
        return result | {"SSIM": math.nan}
    # The settings of Wang et al. 2004.
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    pair = (v[0].double().numpy() for v in (x, truth))
    return result | {"SSIM": float(structural_similarity(*pair, data_range=1, channel_axis=0, **options))}
