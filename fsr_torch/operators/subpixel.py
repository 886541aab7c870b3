"""Shift a kernel by a fraction of a pixel, smoothly enough for the shift to be learned."""

import numpy as np
from torch import Tensor

from fsr_torch.support.devices import pad

_TAPS = 8


def _quintic() -> list[list[float]]:
    """The weights of the samples −3 … 4 at a place t between 0 and 1, as polynomials in t.

    They are Hermite's quintic, with slopes and curvatures from seven samples. It has two continuous
    derivatives, so a shift may be learned across whole pixels.
    """
    # The value, the slope and half the curvature at a sample, from the seven around it.
    derivatives = np.linalg.inv(np.vander(np.arange(-3, 4), increasing=True))[:3]
    at_ends = np.concatenate([np.pad(derivatives, ((0, 0), (0, 1))), np.pad(derivatives, ((0, 0), (1, 0)))])
    # The same three at t = 0 and at t = 1, from a quintic's coefficients.
    of_quintic = [*np.eye(3, 6), [1] * 6, range(6), [n * (n - 1) / 2 for n in range(6)]]
    return np.linalg.solve(np.array(of_quintic), at_ends).round(14).tolist()


_QUINTIC = _quintic()


def shifted_kernels(kernel: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The kernels, moved by the shifts' fractions and laid one below the other; and the whole pixels left.

    `kernel` is (B|1, C|1, K|1, kh, kw) and `pixels` (B|1, 1, K, 2). Each side grows by seven taps.
    """
    offsets = pixels.detach().floor()
    t = (pixels - offsets)[..., None]
    weights = pixels.new_zeros(())
    for coefficients in pixels.new_tensor(_QUINTIC).flip(0):  # Horner's rule
        weights = weights * t + coefficients
    for axis in (1, 0):
        windows = pad(kernel, (_TAPS - 1, _TAPS - 1)).unfold(-1, _TAPS, 1)
        kernel = (windows * weights[:, :, :, axis, None, None]).sum(-1).mT
    return kernel.flatten(2, 3), offsets
