"""The shifts between frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch import kernels
from fsr_torch._checks import check_float, whole
from fsr_torch._modes import eager
from fsr_torch._tensors import no_autocast, working
from fsr_torch.restore.frames.alignment import Aligner
from fsr_torch.restore.frames.fields import Reader, least_squares, places, robust_weights, smooth
from fsr_torch.restore.frames.pieces import Optics, Piece

LEAST = 12
"""Frames with a shorter side than this hold too little to be aligned."""
_WINDOW, _ROUNDS = 160, 4


@eager("register")
@torch.no_grad()
def register(y: Tensor, *, reference: int | None = None) -> Tensor:
    """Each frame's shift against the reference, (B, K, 2), as `Frames` takes them.

    It finds motions of up to a quarter of the frame. Aliasing misleads a comparison of two frames, so the
    shifts are then refined against the picture that all frames make together.

    Args:
        y: The frames, (B, K, C, h, w).
        reference: The index of the frame whose shift is 0. None is the middle one, K // 2.

    Example:
        >>> x = fsr.Resize(2)(torch.rand(1, 1, 256, 256))
        >>> op = fsr.Frames(fsr.kernels.gaussian(9, 1.5), 2, torch.tensor([[1.3, -2.4], [0, 0]]))
        >>> fsr.register(op(x))[0, 0].round(decimals=1)
        tensor([ 1.3000, -2.4000])
    """
    reference = check_frames(y, reference)
    if min(y.shape[3:]) < LEAST:
        raise ValueError(
            f"frames of size {tuple(y.shape[3:])} are too small to register; expected {LEAST} a side"
        )
    found = []
    with no_autocast(y):
        for burst in working(y).mean(2):
            burst = (burst - burst[reference].mean()) / (5 * burst[reference].std()).clamp_min(1e-30)
            aligner = Aligner(burst[reference])
            shifts = [
                burst.new_zeros(2) if k == reference else aligner(frame)[:, 0]
                for k, frame in enumerate(burst)
            ]
            found.append(refined(burst, torch.stack(shifts), reference))
    return torch.stack(found)


def check_frames(y: Tensor, reference: int | None) -> int:
    """Returns the reference's index."""
    check_float("y", y)
    if y.ndim != 5 or y.numel() == 0:
        raise ValueError(
            f"y must have shape (B, K, C, h, w), got {tuple(y.shape)}; use torch.stack(frames, 1) "
            "for frames (B, C, h, w), or torch.stack(frames)[None] for frames (C, h, w)"
        )
    if not y.isfinite().all():
        raise ValueError("y holds NaN or infinite values; replace them")
    index = y.shape[1] // 2 if reference is None else whole("reference", reference, least=-y.shape[1])
    if index >= y.shape[1]:
        raise ValueError(
            f"reference must be the index of one of {y.shape[1]} frames, from 0; got {reference}"
        )
    return index % y.shape[1]


def in_the_middle(others: Sequence[int], reference: int) -> list[int]:
    middle = (len(others) + 1) // 2
    return [*others[:middle], reference, *others[middle:]]


def refined(burst: Tensor, shifts: Tensor, reference: int) -> Tensor:
    """Gauss–Newton steps on the shifts of (K, h, w) frames, against their fused picture."""
    reader, own, frames, others = Reader(burst[reference][None]), places(burst), list(burst[:, None]), []
    for k, shift in enumerate(shifts):
        there = own + shift.view(2, 1, 1)
        frames[k], fits = exposed(frames[k], reader(there), reader.covers(there))
        others += [k] * (k != reference and fits)
    if not others:
        return shifts
    order, scale = in_the_middle(others, reference), 2 if len(others) < 5 else 3
    optics = Optics(
        kernels.gaussian(3 * scale, 0.4 * scale, dtype=burst.dtype, device=burst.device)[None], [scale] * 2
    )
    window = [slice(max(n - _WINDOW, 0) // 2, min((n + _WINDOW) // 2, n)) for n in burst.shape[1:]]
    shifts, ones = shifts.clone(), [torch.ones_like(burst[0])] * len(order)
    for _ in range(_ROUNDS):
        (piece,) = Piece.cut(
            [frames[k] for k in order],
            [[shifts[k].view(2, 1, 1).expand_as(own)] for k in order],
            ones,
            window,
        )
        (residual,), slopes, seen = piece.misfit(optics, 3e-4 * len(order))
        steps = torch.stack(
            [
                least_squares(slopes[:, 0, i], residual[i], seen[i] * robust_weights(residual[i]))
                for i in range(len(order))
            ]
        )
        shifts[order] += (steps - steps[len(order) // 2]).clamp(-0.2, 0.2)
    return shifts


def exposed(frame: Tensor, reference: Tensor, seen: Tensor) -> tuple[Tensor, bool]:
    """A (C, h, w) frame at the exposure of the aligned reference; and whether they are alike."""
    step, planes, alike = max(int((seen.numel() / 2**15) ** 0.5), 1), [], []
    for plane, target in zip(frame, reference, strict=True):
        u, v = smooth(torch.stack([Reader(plane[None])(places(plane))[0], target])[:, ::step, ::step], 1.5)
        weights = seen[::step, ::step].to(u.dtype)
        for _ in range(3):  # matching the spreads, unlike a regression, is not biased by noise
            share = weights / weights.sum().clamp_min(1e-30)
            means = (share * u).sum(), (share * v).sum()
            a, b = u - means[0], v - means[1]
            gain = (((share * b * b).sum() + 1e-6) / ((share * a * a).sum() + 1e-6)).sqrt()
            weights = seen[::step, ::step] * robust_weights(b - gain * a)
        planes.append((plane - means[0]) * gain + means[1])
        left = (b - gain * a)[seen[::step, ::step]].abs()
        alike.append(
            bool(len(left)) and 0.2 < gain < 5 and left.median() < 0.25 * b[seen[::step, ::step]].std() + 2e-3
        )
    return torch.stack(planes), any(alike)
