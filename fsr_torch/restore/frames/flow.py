"""Optical flow: OpenCV's where that is installed, and otherwise scikit-image's."""

from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.restore.frames.fields import places, smooth
from fsr_torch.support.optional import needed_for

_PATCH, _STRIDE = 8, 4
"""In samples. The search runs down to the full resolution, since fractions of a sample count here."""
_VARIATIONAL_STEPS = 5
_LEAST_SIDE = 32
"""OpenCV fails on smaller pictures, so they are extended."""

# These did best on synthetic bursts of the training pictures.
_RADIUS, _WARPS = 4, 3
"""Of the windows of Lucas and Kanade's method, in samples; and its steps at each level."""
_REACHES = (6, 3)
"""In samples: how far away a sample looks for a flow that fits it better, in one round after the other."""
_AREA = 1.0
"""The Gaussian, in samples, over which a flow's misfit is judged."""
_LEAST_MISFIT, _SHARPNESS = 1e-4, 4
"""A flow's weight is the least misfit over its own, each with that floor, to this power."""


def optical_flow(frame: Tensor, reference: Tensor) -> Tensor:
    """(2, h, w): how far away in the reference each sample of the (h, w) frame lies."""
    height, width = frame.shape
    pair = torch.stack([frame, reference]).cpu().float()
    pair = F.pad(pair, (0, max(_LEAST_SIDE - width, 0), 0, max(_LEAST_SIDE - height, 0)), "replicate")
    low, high = pair.aminmax()
    pair = (pair - low) / (high - low).clamp_min(1e-30)
    cv2 = _opencv()
    flow = _lucas_kanade(pair) if cv2 is None else _dense_inverse_search(cv2, pair)
    return flow[:, :height, :width].to(frame.dtype).to(frame.device)


def _opencv() -> Any:
    """Any of its distributions will do. Each overwrites the others' `cv2`, so we require none."""
    try:
        import cv2  # slow to import
    except ImportError:  # which a build with a GUI also raises on a server without libGL
        return None
    return cv2 if hasattr(cv2, "DISOpticalFlow") else None


def _dense_inverse_search(cv2: Any, pair: Tensor) -> Tensor:
    """The flow of Kroeger et al. (2016)."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    search.setPatchSize(_PATCH)
    search.setPatchStride(_STRIDE)
    search.setVariationalRefinementIterations(_VARIATIONAL_STEPS)
    frame, reference = (pair * 255).round().byte().numpy()  # it takes 8 bits
    across_and_down = torch.from_numpy(search.calc(frame, reference, None))
    return across_and_down.permute(2, 0, 1).flip(0)


def _lucas_kanade(pair: Tensor) -> Tensor:
    with needed_for("optical flow"):
        from skimage.registration import optical_flow_ilk

    flow = torch.from_numpy(optical_flow_ilk(*pair.numpy(), radius=_RADIUS, num_warp=_WARPS))
    for reach in _REACHES:
        flow = _with_sharp_edges(flow, pair, reach)
    return flow


def _with_sharp_edges(flow: Tensor, pair: Tensor, reach: int) -> Tensor:
    """A window smears the edge between two motions, so each sample leans to the nearby flow that fits."""
    height, width = flow.shape[1:]
    padded = F.pad(flow, [reach] * 4, "replicate")
    corners = product((0, reach, 2 * reach), repeat=2)
    around = [padded[:, i : i + height, j : j + width] for i, j in corners]
    candidates = torch.stack([torch.zeros_like(flow), *around])

    frame, reference = pair
    half = flow.new_tensor([height - 1, width - 1]).view(2, 1, 1) / 2
    grid = ((places(frame) + candidates) / half - 1).flip(1).permute(0, 2, 3, 1)
    moved = F.grid_sample(
        reference.expand(len(grid), 1, -1, -1), grid, "bilinear", "border", align_corners=True
    )
    misfits = smooth((moved[:, 0] - frame).square(), _AREA) + _LEAST_MISFIT
    weights = (misfits.amin(0) / misfits)[:, None] ** _SHARPNESS
    return (candidates * weights).sum(0) / weights.sum(0)
