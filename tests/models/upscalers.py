"""Tiny networks with random weights, as other people's files hold them."""

import torch
from spandrel.architectures import ESRGAN, Compact, SwinIR
from torch import nn


def plain(scale=2, channels=3):
    return nn.Sequential(nn.Conv2d(channels, channels * scale**2, 3, padding=1), nn.PixelShuffle(scale))


def compact(scale=4, channels=3):
    return Compact.Compact(num_in_ch=channels, num_out_ch=channels, num_feat=8, num_conv=2, upscale=scale)


def unshuffling():
    """It needs even sizes."""
    return ESRGAN.ESRGAN(in_nc=12, num_filters=8, num_blocks=1, scale=4, shuffle_factor=2)


def transformer():
    """It has a least size, and no float16."""
    options = {"embed_dim": 12, "depths": [2], "num_heads": [2], "window_size": 4, "img_size": 16}
    return SwinIR.SwinIR(upscale=2, upsampler="pixelshuffledirect", **options)


def stored(network, path):
    torch.save({"params_ema": network.state_dict()}, path)
    return path


def usrnet_state(widths=(4, 4, 8, 8), stages=2, blocks=2):
    """With the names of USRNet's files."""
    shapes = {"p.m_head": (widths[0], 4, 3, 3), "p.m_tail": (3, widths[0], 3, 3)}

    def add_blocks(part, first, width):
        for n in range(first, first + blocks):
            shapes.update({f"p.m_{part}.{n}.res.{i}": (width, width, 3, 3) for i in (0, 2)})

    add_blocks("body", 0, widths[3])
    for n in (1, 2, 3):
        add_blocks(f"down{n}", 0, widths[n - 1])
        add_blocks(f"up{n}", 1, widths[n - 1])
        shapes[f"p.m_down{n}.{blocks}"] = shapes[f"p.m_up{n}.0"] = widths[n], widths[n - 1], 2, 2
    state = {f"{name}.weight": torch.randn(shape) / (3 * shape[1]) for name, shape in shapes.items()}
    for n, (outputs, inputs) in zip((0, 2, 4), [(5, 2), (5, 5), (2 * stages, 5)], strict=True):
        state[f"h.mlp.{n}.weight"] = torch.randn(outputs, inputs, 1, 1) / 3
        state[f"h.mlp.{n}.bias"] = torch.randn(outputs) / 3
    return state
