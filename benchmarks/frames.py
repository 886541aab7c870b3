"""Several frames: the solve's time, `register`'s error, and what `fuse` gains over one frame."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import fsr_torch as fsr
from benchmarks import bursts
from benchmarks.data import colour, folder, pictures
from benchmarks.parts import run_parts
from benchmarks.quality import rounded
from benchmarks.timing import medians, show
from fsr_torch.core.matrices.sampling import Sampling
from fsr_torch.metrics import bt601_luma, psnr
from fsr_torch.restore.frames.fields import places


class Iterated(fsr.Frames):
    """The same products, whose structure the solve is not told of."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).transpose(1, 2).flatten(2, 3)

    def adjoint(self, y: Tensor, size: Any = None) -> Tensor:
        return super().adjoint(y.unflatten(2, (len(self.shifts), -1)).transpose(1, 2), size)


def speed(data: Path) -> None:
    from deepinv.physics import Downsampling, stack
    from deepinv.utils import TensorList

    torch.manual_seed(0)
    rows, kernel, mu = [], fsr.kernels.gaussian(9, 1.1), 1e-3
    for count in (4, 16):
        shifts, prior = torch.rand(count, 2), torch.rand(1, 3, 384, 384)
        op, impulse = fsr.Frames(kernel, 3, shifts), torch.zeros(1, 1, 23, 23)
        y, impulse[..., 11, 11] = op(torch.rand_like(prior)), 1
        filters = fsr.Frames(kernel, 1, 3 * shifts)(impulse)[0]
        theirs = stack(*(Downsampling((3, 384, 384), f[None], 3) for f in filters))
        ways: dict[str, Callable[[], Tensor]] = {
            "ours": partial(fsr.solve, y, prior, op, mu),
            "ours, first call": lambda: fsr.solve(y, prior, fsr.Frames(kernel, 3, shifts), mu),  # noqa: B023
            "conjugate gradients": partial(
                fsr.solve, y.transpose(1, 2).flatten(2, 3), prior, Iterated(kernel, 3, shifts), mu, tol=1e-6
            ),
            "deepinv": partial(
                theirs.prox_l2, prior, TensorList(list(y.unbind(1))), 1 / mu, max_iter=300, tol=1e-6
            ),
        }
        exact, times = fsr.solve(y.double(), prior.double(), op, mu), medians(ways, 0, rounds=1)
        rows += [
            {
                "frames": count,
                "way": name,
                "ms": round(times[name]),
                "error": (way() - exact).abs().max().item(),
            }
            for name, way in ways.items()
        ]
    show("3×384×384 at ×3, μ = 1e-3", rows, ".0e")


def shift_and_add(y: Tensor, shifts: Tensor, scale: int) -> Tensor:
    """Each sample is dropped on the fine grid with a footprint of about a pixel, as in drizzle."""
    at = (places(y)[:, None] + shifts.T[:, :, None, None]) * scale + (scale - 1) / 2 + 4
    sampling = Sampling(at, tuple(n * scale + 8 for n in y.shape[3:]))
    total, weight = (
        sampling.spread(v.transpose(0, 1) * sampling.inside)[:, 4:-4, 4:-4]
        for v in (y[0], torch.ones_like(y[0]))
    )
    plain = torch.nn.functional.interpolate(y[:, len(shifts) // 2], scale_factor=scale, mode="bicubic")
    return (total + 0.01 * plain) / (weight + 0.01)


def set14(data: Path) -> None:
    rows = []
    for i, path in enumerate(folder(data, "set14", 3)):
        true = bursts.random_shifts(9, 2, i)
        y, truth = bursts.burst(colour(path), 9, 3, 1.1, 2 / 255, bursts.shifted(true, 3), 2)
        shifts = fsr.register(y)[0]
        results = {
            "shift and add": shift_and_add(y, shifts, 3),
            "one frame": fsr.upscale(y[:, 4], 3, blur=1.1),
            "fused": fsr.fuse(y, 3, blur=1.1),
        }
        row = {name: psnr(rounded(x), truth) for name, x in results.items()}
        rows.append(
            {
                **row,
                "gain": row["fused"] - row["one frame"],
                "largest error of a shift": np.abs(shifts.numpy() - true).max(),
            }
        )
    summary = [
        {"": name, **{key: f(row[key] for row in rows) for key in rows[0]}}
        for name, f in (("mean", fmean), ("least", min), ("most", max))
    ]
    show("Set14, nine frames at ×3, dB of RGB", summary, ".3f")


def motion(data: Path) -> None:
    shifts = bursts.random_shifts(9, 2)
    burst = partial(bursts.burst, count=9, scale=3, sigma=1.1, noise=2 / 255, margin=3)
    walkers = partial(bursts.walkers, count=9, scale=3, sigma=1.1, noise=2 / 255)
    cases = {
        "a degree of rotation": partial(burst, motion=bursts.turned(shifts, 3, 1)),
        "an object crosses": partial(burst, motion=bursts.shifted(shifts, 3), crossing=True),
        "large walkers, fixed camera": partial(walkers, size=0.8),
        "small walkers, fixed camera": partial(walkers, size=0.3),
    }
    rows = []
    for name, make in cases.items():
        gains = []
        for path in folder(data, "set14", 3):
            y, truth = make(colour(path)[..., :246, :246])
            fused, one = fsr.fuse(y, 3, blur=1.1), fsr.upscale(y[:, 4], 3, blur=1.1)
            gains.append(psnr(rounded(fused), truth) - psnr(rounded(one), truth))
        rows.append({"burst": name, "mean gain": fmean(gains), "least": min(gains)})
    show("Crops of Set14, dB over one frame", rows, ".2f")


def video(data: Path) -> None:
    rows = []
    for name in ("calendar", "foliage"):
        frames = torch.cat([colour(path) for path in pictures(data / "test" / "frames" / name)])
        y, truth = rounded(fsr.Resize(4)(frames))[None], frames[3:4]
        one, fused = (
            psnr(*(bt601_luma(v)[..., 24:-24, 24:-24] for v in (rounded(x), truth)))
            for x in (fsr.upscale(y[:, 3], 4), fsr.fuse(y, 4))
        )
        rows.append({"clip": name, "one frame": one, "fused": fused, "gain": fused - one})
    show("Seven frames of video at ×4, dB of luma", rows, ".2f")


def without_opencv(data: Path) -> None:
    """The parts that need optical flow, with scikit-image's."""
    with patch.dict(sys.modules, cv2=None):
        motion(data)
        video(data)


def cost(data: Path) -> None:
    """Of `fuse`, in runs of `upscale` on one of the frames."""
    scene = colour(folder(data, "set14", 2)[0].with_name("monarch.png"))
    rows = []
    for count in (8, 32, 128):
        y, _ = bursts.burst(
            scene, count, 2, 0.8, 2 / 255, bursts.shifted(bursts.random_shifts(count, 2), 2), 3
        )
        ways = {
            "upscale": partial(fsr.upscale, y[:, 0], 2, blur=0.8),
            "fuse": partial(fsr.fuse, y, 2, blur=0.8),
        }
        times = medians(ways, 0, rounds=3 if count == 8 else 1)
        rows.append({"frames": count, "s": times["fuse"] / 1e3, "upscales": times["fuse"] / times["upscale"]})
    show("Frames of 378×250 at ×2", rows, ".1f")


if __name__ == "__main__":
    run_parts(speed, set14, motion, video, without_opencv, cost)
