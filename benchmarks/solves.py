"""The time, the iterations and the error of each kind of solve, perhaps beside those of another checkout."""

import copy
import json
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
import typer
from skimage import data
from torch import Tensor

import fsr_torch as fsr
from benchmarks.cases import CASES, COMMON, MU, Case
from benchmarks.timing import machine, medians, show
from fsr_torch.models.kernel_family import filter_kernel, trimmed

ROOT = Path(__file__).parents[1]
MOST_ITERATIONS = 1000
TURNS = 3
"""The checkouts take so many turns at each row, so that a drifting clock speed hits both alike."""
SERVER = "import sys; sys.path.insert(0, {!r}); import fsr_torch; del sys.path[0]; import {} as b; b.serve()"


class Solve(NamedTuple):
    """The arguments of `fsr.solve`, with a picture in place of y."""

    x: Tensor
    op: fsr.Degradation
    mu: Any = 1e-3
    transform: Any = None
    confidence: Tensor | None = None

    def call(self, dtype: torch.dtype = torch.float32) -> Callable[..., Tensor]:
        op, transform = (m and copy.deepcopy(m).to(dtype) for m in (self.op, self.transform))
        x = self.x.to(dtype)
        prior = x.roll(1, 3) if transform is None else None
        return partial(fsr.solve, op(x), prior, op, self.mu, transform, confidence=self.confidence)


class Hidden(fsr.Degradation):
    """An operator whose structure the solve is not told of."""

    def __init__(self, op: fsr.Degradation) -> None:
        super().__init__()
        self.op = op

    def forward(self, x: Tensor) -> Tensor:
        return self.op(x)

    def adjoint(self, y: Tensor, size: Any = None) -> Tensor:
        return self.op.adjoint(y, size)


def photo(side: int = 256, bands: int = 3) -> Tensor:
    x = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None, :, :side, :side] / 255
    return x.contiguous() if bands == 3 else fsr.MixChannels(torch.rand(bands, 3) / 2)(x)


def bell(scale: int = 2, padding: str = "circular") -> fsr.Degradation:
    return fsr.BlurDownsample(fsr.kernels.gaussian(11, 1.6), scale, padding)


def shake(padding: str) -> fsr.Degradation:
    return fsr.BlurDownsample(fsr.kernels.random_motion(25), 2, padding)


def long_shake(padding: str) -> fsr.Degradation:
    return fsr.BlurDownsample(fsr.kernels.random_motion(21), 1, padding)


def frames(count: int, padding: str = "circular") -> fsr.Degradation:
    return fsr.Frames(fsr.kernels.gaussian(9, 1.1), 3, torch.rand(count, 2), padding)


def mosaic(padding: str = "circular") -> fsr.Degradation:
    return fsr.Mosaic("RGGB") @ bell(2, padding)


def sensors(padding: str = "circular") -> fsr.Degradation:
    return fsr.Stack(bell(4, padding), fsr.MixChannels(torch.rand(4, 31) / 15))


def function() -> fsr.Degradation:
    return fsr.Periodic(torch.nn.Conv2d(3, 4, 3, 2, 1, padding_mode="circular", bias=False), 2, 3)


def plain(case: Case) -> Solve:
    _, x, kernel = case.data()
    return Solve(x, fsr.BlurDownsample(kernel, case.scale), MU)


def whitened(bands: int, padding: str = "circular") -> Any:
    return fsr.Gradient(padding) @ fsr.MixChannels(torch.eye(bands) + torch.rand(bands, bands) / bands)


def holes(side: int = 128) -> Tensor:
    return (torch.rand(side, side) > 0.3).float()


OPEN = fsr.Gradient("replicate")
BY_CHANNEL = torch.tensor([1e-3, 4e-3, 1e-2]).view(3, 1, 1)
SOLVES: dict[str, Callable[[], Solve]] = {
    **{name: partial(plain, case) for name, case in (CASES | COMMON).items() if not case.measured},
    "valid": lambda: Solve(photo(512), shake("valid")),
    "reflect": lambda: Solve(photo(512), shake("reflect")),
    "separable": lambda: Solve(photo(512), bell(2, "reflect")),
    "resize": lambda: Solve(photo(512), fsr.Resize(2)),
    "circular, scale 1": lambda: Solve(photo(512), long_shake("circular")),
    "reflect, scale 1": lambda: Solve(photo(512), long_shake("reflect")),
    "confidence": lambda: Solve(photo(), bell(), MU, confidence=holes()),
    "map": lambda: Solve(photo(), bell(), (1 + 9 * torch.rand(256, 256)) * 1e-3),
    "gradient": lambda: Solve(photo(512), bell(), transform=fsr.Gradient()),
    "gradient, resize": lambda: Solve(photo(512), fsr.Resize(2), transform=OPEN),
    "gradient, reflect": lambda: Solve(photo(), shake("reflect"), transform=OPEN),
    "gradient, confidence": lambda: Solve(photo(), bell(2, "reflect"), MU, OPEN, holes()),
    "gradient, map": lambda: Solve(photo(), bell(), (1 + 9 * torch.rand(256, 256)) * 1e-3, fsr.Gradient()),
    "open gradient": lambda: Solve(photo(), bell(), transform=OPEN),
    "4 frames": lambda: Solve(photo(384), frames(4)),
    "16 frames": lambda: Solve(photo(384), frames(16)),
    "4 frames, reflect": lambda: Solve(photo(192), frames(4, "reflect")),
    "16 frames, reflect": lambda: Solve(photo(192), frames(16, "reflect")),
    "mosaic": lambda: Solve(photo(), mosaic()),
    "mosaic, by channel": lambda: Solve(photo(), mosaic(), BY_CHANNEL),
    "mosaic, gradient": lambda: Solve(photo(), mosaic(), transform=fsr.Gradient()),
    "mosaic, colours": lambda: Solve(photo(), mosaic(), transform=whitened(3)),
    "mosaic, reflect": lambda: Solve(photo(), mosaic("reflect")),
    "mosaic, reflect, colours": lambda: Solve(photo(), mosaic("reflect"), 1e-3, whitened(3, "replicate")),
    "31 bands": lambda: Solve(photo(bands=31), sensors()),
    "31 bands, reflect": lambda: Solve(photo(bands=31), sensors("reflect")),
    "31 bands, covariance": lambda: Solve(photo(bands=31), sensors(), transform=whitened(31)),
    "function": lambda: Solve(photo(), function()),
    "own": lambda: Solve(photo(), Hidden(bell())),
    "own, gradient": lambda: Solve(photo(), Hidden(bell(2, "reflect")), transform=OPEN),
}


def small(op: fsr.Degradation) -> Tensor:
    y = op(photo(384))
    return y + 0.01 * torch.randn_like(y)


def total_variation(op: fsr.Degradation) -> Callable[[], object]:
    return partial(fsr.admm, small(op), op, fsr.TotalVariation(1e-3), max_iter=20, tol=0)


def learned(build: Callable[[Tensor], Any]) -> Callable[[], object]:
    """A solve at ×4 with a predicted 21×21 kernel for each of eight pictures, and its backward."""
    kernels = torch.stack([fsr.kernels.random_gaussian(21) for _ in range(8)])[:, None].requires_grad_()
    x = photo().expand(8, -1, -1, -1).contiguous()
    y, prior = build(kernels.detach())(x), x.roll(1, 3)

    @torch.enable_grad()
    def step() -> object:
        op = build(kernels)
        x = fsr.solve(y, prior, op, MU) if isinstance(op, fsr.Degradation) else op.prox_l2(prior, y, 1 / MU)
        return torch.autograd.grad(x.square().sum(), kernels)

    return step


def after_bicubic(kernels: Tensor) -> fsr.Degradation:
    """The usual model of blind SR, but for the two samples at each border."""
    bicubic = trimmed(filter_kernel("bicubic", (4, 4), kernels))
    return fsr.BlurDownsample(torch.conv_transpose2d(kernels, bicubic[None, None]), 4, "reflect", 1)


JOBS: dict[str, Callable[[], Callable[[], object]]] = {
    "learned, circular": lambda: learned(lambda k: fsr.BlurDownsample(k, 4)),
    "learned, blind": lambda: learned(lambda k: fsr.Resize(4) @ fsr.BlurDownsample(k, 1, "reflect")),
    "learned, blind as one blur": lambda: learned(after_bicubic),
    "tv": lambda: total_variation(bell()),
    "tv, resize": lambda: total_variation(fsr.Resize(2)),
    "upscale": lambda: partial(fsr.upscale, small(fsr.Resize(2)), 2),
    "upscale, tv": lambda: partial(fsr.upscale, small(fsr.Resize(2)), 2, method="tv"),
    "upscale, mosaic": lambda: partial(fsr.upscale, small(mosaic("reflect")), 2, mosaic="RGGB"),
    "fuse": lambda: partial(fsr.fuse, small(frames(8, "reflect")), 3),
}
"""These are only timed."""


def by_deepinv(name: str) -> Callable[[], Any] | None:
    """The same problem for deepinv's solvers, with their default limits. None if it has no row."""
    import deepinv as dinv

    if name == "learned, blind":
        reduction = dinv.physics.Downsampling((3, 256, 256), "bicubic", 4, padding="reflect")

        def composed(kernels: Tensor) -> Any:
            physics = reduction * dinv.physics.Blur(kernels, "reflect")
            physics.implicit_backward_solver = False  # which would not reach the kernels of a part
            return physics

        return learned(composed)
    if name not in ("reflect, scale 1", "gradient, confidence"):
        return None
    x, op, mu, t, confidence = SOLVES[name]()
    if t is None:
        blur = dinv.physics.Blur(op.get_buffer("kernel")[None, None], "reflect")
        return partial(blur.prox_l2, x.roll(1, 3), op(x), 1 / mu)

    def normal(x: Tensor) -> Tensor:
        return op.adjoint(confidence * op(x)) + mu * t.adjoint(t(x))

    return partial(dinv.optim.linear.conjugate_gradient, normal, op.adjoint(confidence * op(x)))


def peer(name: str, seconds: float) -> dict[str, float]:
    torch.manual_seed(0)
    if (call := by_deepinv(name)) is None:
        return {}
    figures = medians({"deepinv: ms": call}, seconds, rounds=1)
    if name in SOLVES:
        torch.manual_seed(0)
        figures["deepinv: error"] = (call() - SOLVES[name]().call(torch.float64)()).abs().max().item()
    return figures


def iterations(call: Callable[..., Tensor]) -> int:
    """The least `max_iter` that gives no warning, by bisection. An exact solve has 1."""
    low, high = 0, MOST_ITERATIONS
    while high - low > 1:
        trial = min(2 * low + 1, (low + high) // 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fsr.ConvergenceWarning)
            call(max_iter=trial)
        low, high = (trial, high) if caught else (low, trial)
    return high


@cache
def accuracy(name: str) -> dict[str, float]:
    torch.manual_seed(0)
    solve = SOLVES[name]()
    error = (solve.call()() - solve.call(torch.float64)()).abs().max().item()
    return {"iterations": iterations(solve.call()), "error": error}


@torch.no_grad()
def serve() -> None:
    """Answer each line of standard input, which asks for a row, with that row's figures."""
    for line in sys.stdin:
        name, seconds, timing_only = json.loads(line)
        torch.manual_seed(0)
        call = JOBS[name]() if name in JOBS else SOLVES[name]().call()
        figures = medians({"ms": call}, seconds, rounds=2)
        if name in SOLVES and not timing_only:
            figures |= accuracy(name)
        print(json.dumps(figures), flush=True)


def ask(server: "subprocess.Popen[str]", *question: object) -> dict[str, float]:
    assert server.stdin is not None
    assert server.stdout is not None
    print(json.dumps(question), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main(
    row: Annotated[list[str] | None, typer.Option(help=f"Any of {'; '.join([*SOLVES, *JOBS])}.")] = None,
    beside: Annotated[Path | None, typer.Option(help="Another checkout, with its kernel built.")] = None,
    timing_only: bool = False,
    seconds: Annotated[float, typer.Option(help="Least time for each turn.")] = 0.3,
) -> None:
    print(machine())
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT)
    checkouts = {"": ROOT} if beside is None else {"": ROOT, "beside: ": beside.resolve()}
    servers = {
        label: start([sys.executable, "-c", SERVER.format(str(folder), "benchmarks.solves")])
        for label, folder in checkouts.items()
    }
    rows = []
    for name in row or [*SOLVES, *JOBS]:
        turns = [{k: ask(s, name, seconds, timing_only) for k, s in servers.items()} for _ in range(TURNS)]
        found: dict[str, Any] = {"row": name}
        for label in servers:
            for key in turns[0][label]:
                found[label + key] = statistics.median(turn[label][key] for turn in turns)
        if beside is not None:
            found["time over that beside"] = found["ms"] / found["beside: ms"]
        rows.append(found if timing_only else found | peer(name, seconds))
    for server in servers.values():
        server.communicate()
    show("Warm solves in float32, and their largest error against float64", rows, ".3g")


if __name__ == "__main__":
    typer.run(main)
