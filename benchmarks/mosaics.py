"""Mosaics, beside Malvar's demosaicking first: the central 192×192 of every seventh picture of CBSD68."""

from statistics import fmean

import torch
import torch.nn.functional as F
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks import bursts
from benchmarks.data import Data, colour, pictures
from benchmarks.quality import rounded
from benchmarks.timing import machine, show
from fsr_torch.metrics import psnr
from fsr_torch.support.tensors import middle

SIDE, PATTERN = 192, "RGGB"
_MARGIN = 3
"""The burst's samples beyond the crop on each side, into which its frames move."""

# Malvar, He and Cutler (2004), figure 2, in eighths. Each has the taps at distances (0, 0) to (2, 2).
_GREEN = [[4, 2, -1], [2, 0, 0], [-1, 0, 0]]
_FROM_THE_ROW = [[5, 4, -1], [0, -1, 0], [0.5, 0, 0]]
_FROM_THE_DIAGONALS = [[6, 0, -1.5], [0, 2, 0], [-1.5, 0, 0]]


def malvar(y: Tensor) -> Tensor:
    """(B, 1, h, w) in RGGB, to RGB."""
    mirror = torch.tensor([2, 1, 0, 1, 2])
    green, row, diagonal = (
        torch.tensor(t)[mirror][:, mirror] / 8 for t in (_GREEN, _FROM_THE_ROW, _FROM_THE_DIAGONALS)
    )
    filters = torch.stack([green, row, row.T, diagonal])[:, None]
    g, across, down, diagonals = F.conv2d(F.pad(y, [2] * 4, "reflect"), filters).split(1, 1)
    x = torch.empty(len(y), 3, *y.shape[2:])
    sources = {
        (0, 0): (y, g, diagonals),
        (0, 1): (across, y, down),
        (1, 0): (down, y, across),
        (1, 1): (diagonals, g, y),
    }
    for (i, j), channels in sources.items():
        x[..., i::2, j::2] = torch.cat(channels, 1)[..., i::2, j::2]
    return x


def scores(picture: Tensor, seed: int) -> dict[tuple[str, str], float]:
    truth, mosaic = middle(picture, SIDE), fsr.Mosaic(PATTERN)
    y = mosaic(truth)
    found = {"Malvar first": malvar(y), "ours": fsr.upscale(y, 1, mosaic=PATTERN)}
    results = {("one mosaic", name): psnr(rounded(x), truth) for name, x in found.items()}

    motion = bursts.shifted(bursts.random_shifts(8, 2, seed), 2)
    frames, truth = bursts.burst(middle(picture, SIDE + 4 * _MARGIN), 8, 2, 1.0, 2 / 255, motion, _MARGIN)
    y = mosaic(frames[0])[None]
    cases = {
        ("one, at ×2", "Malvar first"): fsr.upscale(malvar(y[:, 4]), 2, blur=1.0),
        ("one, at ×2", "ours"): fsr.upscale(y[:, 4], 2, blur=1.0, mosaic=PATTERN),
        ("eight, at ×2", "Malvar first"): fsr.fuse(malvar(y[0])[None], 2, blur=1.0),
        ("eight, at ×2", "ours"): fsr.fuse(y, 2, blur=1.0, mosaic=PATTERN),
    }
    return results | {case: psnr(rounded(x), truth) for case, x in cases.items()}


def main(data: Data) -> None:
    print(machine())
    found = [scores(colour(path), i) for i, path in enumerate(pictures(data / "test" / "cbsd68")[::7])]
    rows: dict[str, dict[str, object]] = {}
    for case, way in found[0]:
        rows.setdefault(case, {"": case})[way] = fmean(one[case, way] for one in found)
    show("PSNR of RGB in dB, borders included; the noise is not given", list(rows.values()), ".2f")


if __name__ == "__main__":
    typer.run(main)
