"""Random pictures of what photographs lack: text, line art, points and filaments."""

import math
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from fsr_torch.lightning.chance import pick, uniform

_FINE = 3
"""Pillow draws hard edges, so it draws this many times too large."""


def drawing(size: int) -> Tensor:
    """(3, size, size), with torch's global random numbers."""
    draw, luminous = pick(
        ((_text, False), (_text, False), (_shapes, False), (_points, True), (_filaments, True))
    )
    paper = 0.15 * torch.rand(3, 1, 1) * uniform() if luminous else _colour(1)
    x = paper.expand(3, size, size)
    for _ in range(pick((1, 2, 3))):
        canvas = Image.new("L", (size * _FINE,) * 2)
        draw(ImageDraw.Draw(canvas), canvas.width)
        cover = torch.from_numpy(np.array(canvas.resize((size, size), Image.Resampling.BICUBIC))) / 255
        x = torch.lerp(x, _colour(float(luminous or paper.mean() < 0.5)), cover)
    return x


def _colour(grey: float) -> Tensor:
    return torch.lerp(torch.full((3, 1, 1), float(grey)), torch.rand(3, 1, 1), pick((0.0, 0.3, 1.0)))


def _text(pen: ImageDraw.ImageDraw, side: int) -> None:
    height = round(_FINE * 10 * 4 ** uniform())
    font = ImageFont.load_default(height)
    top = uniform(-0.1, 0.8) * side
    letters = 3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 20 * " " + ".,-()"
    for row in range(pick((1, 2, 3))):
        line = "".join(pick(letters) for _ in range(2 * side // height))
        pen.text((uniform(-0.1, 0.3) * side, top + 1.3 * row * height), line, 255, font)


def _shapes(pen: ImageDraw.ImageDraw, side: int) -> None:
    for _ in range(pick((1, 2, 4))):
        corners = side * (1.4 * torch.rand(2, 2) - 0.2)
        box = corners.sort(0).values.flatten().tolist()
        width = round(_FINE * 4 ** uniform())
        if uniform() < 0.4:
            pen.line(corners.flatten().tolist(), 255, width)
        else:
            pick((pen.rectangle, pen.ellipse))(box, 255 if uniform() < 0.3 else None, 255, width)


def _points(pen: ImageDraw.ImageDraw, side: int) -> None:
    for _ in range(round(30 ** uniform())):
        x = uniform(0, side)
        y = uniform(0, side)
        radius = _FINE * uniform(0.5, 1.5)
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), round(uniform(60, 255)))


def _filaments(pen: ImageDraw.ImageDraw, side: int) -> None:
    for _ in range(pick((1, 2, 4))):
        heading = uniform(0, 2 * math.pi) + (0.03 * torch.randn(40)).cumsum(0).cumsum(0) / 3
        path = (torch.stack([heading.cos(), heading.sin()], 1) / 40).cumsum(0)
        path = side * (path - path.mean(0) + torch.rand(2))
        pen.line(path.flatten().tolist(), round(uniform(100, 255)), round(_FINE * uniform(1, 2.5)), "curve")
