"""Notice a stated blur that cannot be the picture's. Put right what is unambiguous, and warn of the rest."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch._tensors import along, local_max, middle, spatial
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.closed_form.spectra import spectra
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import wraps


def correct_kernel(kernel: Tensor, scales: Sequence[float], align: str) -> Tensor:
    """The kernel, about the middle of its array and without a pedestal."""
    if not kernel.isfinite().all():
        raise ValueError("the kernel holds NaN or infinite values; replace them")
    dims = tuple(range(-len(scales), 0))
    mean = kernel.detach().reshape(-1, *kernel.shape[dims[0] :]).mean(0).cpu().double()
    if wrapped := [d for d in dims if _wraps_around(mean, d)]:
        _warn("the kernel is centred on its corner, as for an FFT; it was moved to the middle")
        kernel, mean = torch.fft.fftshift(kernel, wrapped), torch.fft.fftshift(mean, wrapped)
    if (pedestal := _pedestal(mean)) is not None:
        level, scatter = pedestal
        _warn(
            f"the kernel stands on a pedestal that holds {level * mean.numel() / mean.sum():.0%} of its "
            "sum; it was subtracted"
        )
        support = _around_the_peak(mean - level > 3 * scatter, mean)
        peak = kernel - level * kernel.sum(dims, keepdim=True) / mean.sum().item()
        peak = peak * support.to(kernel.dtype).to(kernel.device)
        kernel, mean = (
            peak * (kernel.sum(dims, keepdim=True) / peak.sum(dims, keepdim=True)),
            (mean - level) * support,
        )
    if not 0.9 < (total := kernel.sum(dims).mean().item()) < 1.1:
        _warn(f"the kernel sums to {total:.3g}, and the result is divided by that; scale it to sum to 1")
    _check_centre(mean, scales, align)
    return kernel


@torch.no_grad()
def check_sharpness(y: Tensor, op: Degradation) -> None:
    """Warn if y holds detail at frequencies that the blur would have removed."""
    if not wraps(op):
        y = middle(y, 256 if y.ndim == 4 else 64)
    if y[0, 0].numel() < 256:
        return
    faded = y - y.mean(spatial(y), keepdim=True)
    for dim, n in enumerate(() if wraps(op) else y.shape[2:], 2 - y.ndim):  # or strong frequencies leak
        window = ((torch.arange(n, dtype=y.dtype, device=y.device) + 0.5) * (math.pi / n)).sin()
        faded = faded * along(window / window.square().mean().sqrt(), dim)
    gram, energy, _ = spectra(faded, op, None, residual=False)
    # The window leaks a little into a motion blur's zeros, so each frequency counts as its best neighbour.
    gram = torch.fft.ifftshift(local_max(torch.fft.fftshift(gram, spatial(y)), 1), spatial(y))
    gram = gram.expand_as(energy)
    if any(map(_rises, gram.cpu(), energy.cpu(), estimate_noise(y).flatten().tolist())):
        _warn(
            "the picture is sharper than that blur allows, so the result will ring; give a narrower one. A "
            "Gaussian's standard deviation is its full width at half maximum over 2.355, and may differ "
            "by axis"
        )


def _rises(gram: Tensor, power: Tensor, noise: float) -> bool:
    """Whether the scene's spectrum would have to grow as the blur's fades.

    Even that of points stays level.
    """
    decades = (gram / gram.max()).log10().neg().floor()
    lengths = enumerate(gram.shape[1:], 1 - gram.ndim)
    squares = [along(torch.fft.fftfreq(n, device="cpu").square(), dim).expand_as(gram) for dim, n in lengths]
    radius = torch.stack(squares).sum(0)
    lost = power[decades >= 7]
    floor = max(noise**2, ROUNDING**2, lost.median().item() if len(lost) >= 40 else 0)
    # In all directions, and then near each axis.
    for wedge in (radius >= 0, *(square >= 0.75 * radius for square in squares)):
        nearest, bands = 0.0, []
        # Outward only: a motion blur has zeros at low frequencies too, where the scene is strong.
        for n in range(8):
            if (at := wedge & (decades == n) & (radius >= nearest)).sum() >= 30:
                bands.append((gram[at], power[at]))
                nearest = radius[at].median().item()
        # The mean sees what lies along a few directions alone, but stripes sway it.
        for average, factor in ((Tensor.median, 10), (Tensor.mean, 20)):
            least = math.inf
            for passed, found in bands:
                if average(found) < 5 * floor:
                    break
                if (scene := (average(found) / average(passed)).item()) > factor * least:
                    return True
                least = min(least, scene)
    return False


def check_width(kernel: Tensor, size: Sequence[int]) -> None:
    """`size` is the result's."""
    mean = kernel.detach().reshape(-1, *kernel.shape[-len(size) :]).mean(0).cpu().double().abs()
    widths = [_moments(mean, dim)[1] for dim in range(len(size))]
    if any(4 * width > n >= 8 for width, n in zip(widths, size, strict=True)):
        _warn(
            f"the blur, with standard deviations of {tuple(round(w, 1) for w in widths)} pixels, is wider "
            f"than a result of size {tuple(size)} allows; "
            "give it in the result's pixels, or use a larger picture"
        )


def _check_centre(kernel: Tensor, scales: Sequence[float], align: str) -> None:
    centres = [_moments(kernel, dim)[0] for dim in range(kernel.ndim)]
    offsets = [
        c - (n // 2 if align == "corner" else (n - 1) / 2) for c, n in zip(centres, kernel.shape, strict=True)
    ]
    if align == "corner" and all(abs(o + (s - 1) / 2) < 0.3 for o, s in zip(offsets, scales, strict=True)):
        return  # KernelGAN's, flipped: that offset is what centres the picture
    # A shake has no one centre, so only a symmetric kernel is held to the pixel.
    spectrum = torch.fft.fftn(kernel, [2 * n for n in kernel.shape])
    symmetric = torch.fft.ifftn(spectrum.square()).real.max() > 0.9 * kernel.square().sum()
    kernelgan = all(s > 1 and abs(abs(o) - (s - 1) / 2) < 0.2 for o, s in zip(offsets, scales, strict=True))
    near = 0.3 if kernelgan and all(n % 2 for n in kernel.shape) else 0.75
    if any(
        abs(o) > (near if symmetric else max(3, n / 5)) for o, n in zip(offsets, kernel.shape, strict=True)
    ):
        shown = tuple(round(o, 1) + 0 for o in offsets)
        remedy = "crop or pad it so that its centre is in the middle"
        if kernelgan:
            remedy = "if it is KernelGAN's, flip it and align at the corner (--flip-kernel --align corner)"
        _warn(f"the kernel is off centre by {shown} pixels, which moves the result; {remedy}")


def _wraps_around(kernel: Tensor, dim: int) -> bool:
    n = kernel.shape[dim]
    profile = kernel.movedim(dim, 0).flatten(1).sum(1)
    profile = profile - profile.min()
    ends = profile[: n // 4 + 1].sum() + profile[-(n // 4) :].sum()
    rest = profile[n // 4 + 1 : -(n // 4)].sum()
    return n >= 7 and bool(profile.argmax() == 0 and rest < 0.2 * ends and profile[-1] > 0.5 * profile[1] > 0)


def _pedestal(kernel: Tensor) -> tuple[float, float] | None:
    """The level and the scatter of a flat rim that holds much of the sum."""
    if min(kernel.shape[-2:]) < 7:
        return None
    plane = kernel.reshape(-1, *kernel.shape[-2:])
    sides = plane[:, 0], plane[:, -1], plane[:, :, 0], plane[:, :, -1]
    rim = torch.cat([s.flatten() for s in sides])
    thirds = [s.chunk(3, 1) for s in sides]
    level, scatter = rim.mean().item(), rim.std().item()
    corners, middles = (torch.cat([t[i].flatten() for t in thirds]).mean().item() for i in (0, 1))
    flat = (
        abs(corners - middles) < 0.1 * level + 3 * scatter / math.sqrt(len(rim) / 6) and scatter < 0.6 * level
    )
    heavy = level * kernel.numel() > 0.1 * kernel.sum() and kernel.max() > max(
        1.5 * level, level + 20 * scatter
    )
    return (level, scatter) if flat and heavy else None


def _around_the_peak(above: Tensor, kernel: Tensor) -> Tensor:
    """The connected part of `above` that holds the peak, and a sample more on each side."""
    from scipy import ndimage

    labels = ndimage.label(above.numpy(), torch.ones([3] * above.ndim).numpy())[0]
    return torch.from_numpy(ndimage.binary_dilation(labels == labels.flat[int(kernel.argmax())]))


def _moments(kernel: Tensor, dim: int) -> tuple[float, float]:
    """The centre of mass and the standard deviation along an axis."""
    profile = kernel.movedim(dim, 0).flatten(1).sum(1) / kernel.sum()
    at = torch.arange(len(profile), dtype=profile.dtype, device="cpu")
    centre = (profile * at).sum().item()
    return centre, (profile * (at - centre).square()).sum().clamp_min(0).sqrt().item()


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
