"""Every command's arguments and help."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fsr_torch.support.names import FILTER_NAMES, METHODS, MOST_PIXELS, PADDINGS, SUFFIXES

Method = StrEnum("Method", METHODS)  # type: ignore[misc]
Padding = StrEnum("Padding", PADDINGS)  # type: ignore[misc]
FilterName = StrEnum("FilterName", FILTER_NAMES)  # type: ignore[misc]
Suffix = StrEnum("Suffix", SUFFIXES)  # type: ignore[misc]
Align = StrEnum("Align", ("centre", "corner"))

Inputs = Annotated[list[Path], Argument(help="Pictures, or folders of them.")]
Output = Annotated[Path, Option("--output", "-o", help="A file for one picture, or a folder.")]
Scale = Annotated[
    str, Option("--scale", "-s", help="A number from 1 up; ROWS,COLUMNS; or PAGES,ROWS,COLUMNS for a volume.")
]
Filter = Annotated[FilterName | None, Option(help="The filter of the reduction; bicubic by default.")]
Kernel = Annotated[
    Path | None,
    Option(exists=True, dir_okay=False, help="The blur: .npy, .mat, a picture or a table in text."),
]
KernelIndex = Annotated[int | None, Option(help="Which kernel of a file that holds several, from 0.")]
Flip = Annotated[bool, Option("--flip-kernel", help="The kernel was correlated, as KernelGAN's are.")]
Blur = Annotated[
    str | None,
    Option(
        help="A Gaussian's standard deviation in large pixels, one for each axis, or auto to estimate it."
    ),
]
Estimator = Annotated[
    Path | None, Option(exists=True, dir_okay=False, help="Your own weights for --blur auto.")
]
SaveKernel = Annotated[
    Path | None, Option(help="Where --blur auto leaves its kernel: a .npy, .tif or .csv file.")
]
Noise = Annotated[str | None, Option(help="The noise's standard deviation on the 0–1 scale: 0.02, or 5/255.")]
Alignment = Annotated[Align, Option(help="corner: the first samples coincide, as in the paper.")]
Border = Annotated[Padding, Option(help="What a kernel or blur meets beyond the border.")]
Format = Annotated[Suffix | None, Option(help="The format of a folder's files; by default each input's own.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing files, but never an input.")]
Skip = Annotated[bool, Option("--skip-existing", help="Leave finished files, and do the rest.")]
Device = Annotated[
    str, Option(help="Where to compute: cpu, cuda, cuda:1, mps, …; auto takes a GPU if there is one.")
]
Axes = Annotated[
    str | None, Option(help="The axes of an array or a TIFF stack, from T, Z, C, Y, X and S: YXC.")
]
Weights = Annotated[
    Path | None,
    Option(exists=True, dir_okay=False, help="Your own network, USRNet, or one that spandrel opens."),
]
Mu = Annotated[
    float | None,
    Option(min=0, help="How firmly spandrel's upscalers keep their edges: 0.2; 0 agrees exactly."),
]
Pattern = Annotated[
    str | None,
    Option(help="The samples are a sensor's, under this colour filter: RGGB. none overrides the file's."),
]
Luma = Annotated[bool, Option("--luma", help="Solve for luma alone; interpolate colour.")]
Tile = Annotated[int | None, Option(min=0, help="A tile's side in large pixels; 0 for no tiles.")]
Limit = Annotated[int, Option(min=1, help="Refuse a file whose pages would have more pixels than this.")]


def upscale(
    inputs: Inputs,
    scale: Scale,
    output: Output,
    method: Annotated[
        Method | None,
        Option(
            help="By default light for a stack or stars with a blur; else unrolled, or gradient for a volume."
        ),
    ] = None,
    weights: Weights = None,
    filter: Filter = None,
    kernel: Kernel = None,
    kernel_index: KernelIndex = None,
    flip_kernel: Flip = False,
    blur: Blur = None,
    estimator: Estimator = None,
    save_kernel: SaveKernel = None,
    noise: Noise = None,
    luma: Luma = False,
    align: Alignment = Align.centre,
    padding: Border = Padding["valid"],
    tile: Tile = None,
    device: Device = "auto",
    axes: Axes = None,
    format: Format = None,
    overwrite: Overwrite = False,
    skip_existing: Skip = False,
    max_pixels: Annotated[
        int | None, Option(min=1, help="Refuse a larger result: 250 million, or 5 billion if it is streamed.")
    ] = None,
    mu: Mu = None,
    mosaic: Pattern = None,
    scheduler: Annotated[
        str | None,
        Option(help="The address of a dask.distributed cluster, whose workers see the same files."),
    ] = None,
) -> None:
    """Enlarge pictures. The noise and every weight are estimated from each picture."""
    from fsr_torch.cli import batch, options, streaming, upscale

    model = options.Model.parse(
        scale, filter, kernel, kernel_index, flip_kernel, blur, noise, align, padding, inputs
    )
    files = batch.FileBatch(
        inputs, output, format, overwrite, skip_existing, max_pixels, axes, (kernel, weights, estimator)
    )
    options.check_kernel_file(save_kernel, model, overwrite, inputs, [output, *files.others], one=True)
    settings = upscale.Settings(
        model, method, weights, luma, tile, device, estimator, save_kernel, mu, mosaic
    )
    files.convert(upscale.change(settings), model.scales, streaming.Streaming(settings, scheduler, axes))


def fuse(
    frames: Annotated[
        list[Path], Argument(exists=True, help="Pictures, a folder, a TIFF of pages, or a video.")
    ],
    scale: Annotated[str, Option("--scale", "-s", help="A whole number, or ROWS,COLUMNS.")],
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")],
    reference: Annotated[
        str | None, Option(help="The frame to enlarge, from 0, or sharpest; the middle one by default.")
    ] = None,
    start: Annotated[int | None, Option(min=0, help="The first frame to read.")] = None,
    count: Annotated[
        int | None, Option(min=1, help="How many to read; by default all, but 9 of a video without --best.")
    ] = None,
    method: Annotated[Method | None, Option(help="By default unrolled.")] = None,
    weights: Weights = None,
    filter: Filter = None,
    kernel: Kernel = None,
    kernel_index: KernelIndex = None,
    flip_kernel: Flip = False,
    blur: Blur = None,
    estimator: Estimator = None,
    save_kernel: SaveKernel = None,
    noise: Noise = None,
    luma: Luma = False,
    align: Alignment = Align.centre,
    tile: Tile = None,
    device: Device = "auto",
    overwrite: Overwrite = False,
    max_pixels: Limit = MOST_PIXELS,
    mu: Mu = None,
    mosaic: Pattern = None,
    best: Annotated[
        int | None, Option(min=1, help="Keep only so many: the sharpest of all that are read.")
    ] = None,
    dark: Annotated[
        Path | None,
        Option(exists=True, dir_okay=False, help="Dark frames, whose mean is subtracted from each frame."),
    ] = None,
) -> None:
    """Enlarge one frame of a burst or a video, with the detail that the others add."""
    from fsr_torch.cli import fuse, options, upscale
    from fsr_torch.cli.frames import Choice, parse_reference

    model = options.Model.parse(scale, filter, kernel, kernel_index, flip_kernel, blur, noise, align, "valid")
    others = [kernel, weights, estimator, dark]
    options.check_kernel_file(save_kernel, model, overwrite, frames, [output, *others], one=False)
    choice = Choice(start, count, best, parse_reference(reference), mosaic)
    settings = upscale.Settings(
        model, method, weights, luma, tile, device, estimator, save_kernel, mu, mosaic
    )
    chosen = fuse.read(frames, choice, output, overwrite, others, model.scales, max_pixels)
    fuse.write(chosen, settings, dark, output)


def degrade(
    inputs: Inputs,
    scale: Scale,
    output: Output,
    filter: Filter = None,
    kernel: Kernel = None,
    kernel_index: KernelIndex = None,
    flip_kernel: Flip = False,
    blur: Blur = None,
    noise: Noise = None,
    bsnr: Annotated[float | None, Option(help="The noise as a blurred-signal-to-noise ratio, dB.")] = None,
    seed: Annotated[int, Option(help="Seed of the noise.")] = 0,
    align: Alignment = Align.centre,
    padding: Border = Padding["reflect"],
    axes: Axes = None,
    format: Format = None,
    overwrite: Overwrite = False,
    skip_existing: Skip = False,
    max_pixels: Limit = MOST_PIXELS,
) -> None:
    """Blur, reduce and add noise. Rows and columns past the last multiple of a whole scale are dropped."""
    from fsr_torch.cli import batch, degrade, options

    model = options.Model.parse(
        scale, filter, kernel, kernel_index, flip_kernel, blur, noise, align, padding, inputs
    )
    files = batch.FileBatch(inputs, output, format, overwrite, skip_existing, max_pixels, axes, (kernel,))
    files.convert(degrade.change(model, bsnr, seed), [1] * len(model.scales))


def evaluate(
    result: Annotated[Path, Argument(exists=True, help="A picture or a folder.")],
    reference: Annotated[Path, Argument(exists=True, help="The truth. Folders are paired by name.")],
    observed: Annotated[
        Path | None, Option(exists=True, help="The small pictures. ISNR is the gain over their bicubic.")
    ] = None,
    luma: Annotated[bool, Option("--luma", help="Compare BT.601 luma, as papers do.")] = False,
    border: Annotated[int, Option(min=0, help="Pixels to leave out on each side.")] = 0,
    trim: Annotated[bool, Option("--trim", help="Cut a larger reference to its top left.")] = False,
) -> None:
    """Report RMSE (0–1 scale), PSNR and ISNR (dB) and SSIM."""
    from fsr_torch.cli.evaluate import report

    report(result, reference, observed, luma, border, trim)


def export(
    checkpoint: Annotated[
        Path, Argument(metavar="NETWORK", help="unrolled, prior, a checkpoint, or a file as for --weights.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="The .onnx, .param or .safetensors file to write.")
    ],
    scale: Annotated[
        str | None, Option("--scale", "-s", help="For an engine: a whole number, or ROWS,COLUMNS.")
    ] = None,
    filter: Filter = None,
    kernel: Kernel = None,
    kernel_index: KernelIndex = None,
    flip_kernel: Flip = False,
    blur: Annotated[
        str | None, Option(help="A Gaussian's standard deviation in large pixels, or one for each axis.")
    ] = None,
    noise: Noise = None,
    align: Alignment = Align.centre,
    padding: Border = Padding["valid"],
    mu: Mu = None,
    half: Annotated[bool, Option("--half", help="Compute in float16, between float32 ends.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a network for ONNX or ncnn engines at any size, or a checkpoint as a file for --weights."""
    from fsr_torch.cli import export, options
    from fsr_torch.cli.paths import Inputs, check_free

    check_free(output, overwrite, Inputs([checkpoint, kernel]))
    if (suffix := output.suffix.lower()) in (".onnx", ".param"):
        stated = filter, kernel, kernel_index, flip_kernel, blur, noise, align, padding
        model = options.Model.parse(export.required(scale), *stated)
        if suffix == ".onnx":
            export.write_onnx(checkpoint, output, model, mu, half)
        else:
            check_free(weights := output.with_suffix(".bin"), overwrite, Inputs([checkpoint, kernel]))
            export.write_ncnn(checkpoint, output, weights, model, mu, half)
        return
    given = [value is not None for value in (scale, mu, filter, kernel, kernel_index, blur, noise)]
    if any(given) or half or flip_kernel or (align, padding) != ("centre", "valid"):
        raise ValueError(
            f"{output} would hold the weights alone; for a scale and its options, write an .onnx file"
        )
    export.write_weights(checkpoint, output)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The comparison picture.")] = Path("demo.png"),
    overwrite: Overwrite = False,
) -> None:
    """Degrade and restore NASA's public-domain portrait of Eileen Collins."""
    from fsr_torch.cli.demo import show

    show(output, overwrite)


def check(device: Device = "auto") -> None:
    """Compare a device's results with the CPU's, and time the layer. Paste the text into a bug report."""
    from fsr_torch.cli.check import report

    report(device)


ALL: tuple[Callable[..., None], ...] = (upscale, fuse, degrade, evaluate, export, demo, check)
