"""Optical flow, by OpenCV's dense inverse search (Kroeger et al. 2016)."""

import torch
import torch.nn.functional as F
from torch import Tensor

_PATCH, _STRIDE = 8, 4
"""In samples. The search runs down to the full resolution, since fractions of a sample count here."""
_VARIATIONAL_STEPS = 5
_LEAST_SIDE = 32
"""OpenCV fails on smaller pictures, so they are extended."""


def optical_flow(frame: Tensor, reference: Tensor) -> Tensor:
    """(2, h, w): how far away in the reference each sample of the (h, w) frame lies."""
    import cv2  # slow to import

    height, width = frame.shape
    pair = torch.stack([frame, reference]).cpu().float()
    pair = F.pad(pair, (0, max(_LEAST_SIDE - width, 0), 0, max(_LEAST_SIDE - height, 0)), "replicate")
    low, high = pair.aminmax()
    samples = ((pair - low) * (255 / (high - low).clamp_min(1e-30))).round().byte().numpy()  # it takes 8 bits

    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    search.setPatchSize(_PATCH)
    search.setPatchStride(_STRIDE)
    search.setVariationalRefinementIterations(_VARIATIONAL_STEPS)
    across_and_down = torch.from_numpy(search.calc(samples[0], samples[1], None))  # type: ignore[call-overload]
    return across_and_down[:height, :width].permute(2, 0, 1).flip(0).to(frame.dtype).to(frame.device)
