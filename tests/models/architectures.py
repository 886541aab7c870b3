"""Each architecture that spandrel lists, with random weights at about the smallest size that it detects."""

import importlib

_SWIN = {"embed_dim": 12, "depths": [2], "num_heads": [2], "window_size": 4, "img_size": 16}
_SHUFFLED = {"upscale": 2, "upsampler": "pixelshuffle"}
_NARROW = [4, 4, 8, 8]
_AXIAL = {"embed_dim": 32, "depth": [2], "num_heads": [2], "split_size": [2, 4], "img_size": 16}
_STYLE = {"dim_in": 8, "dim_out": 32, "depth": 1}

UPSCALERS = {
    "AuraSR": {"dim": 16, "image_size": 256, "input_image_size": 64, "style_network": _STYLE},
    "ATD": {**_SWIN, **_SHUFFLED, "category_size": 256, "num_tokens": 8},
    "Compact": {"num_feat": 8, "num_conv": 2},
    "CRAFT": {"embed_dim": 16, "depths": [2], "num_heads": [2], "upscale": 2},
    "DAT": _AXIAL,
    "DCTLSA": {"nf": 10, "upscale": 2},
    "DITN": {"dim": 8, "ITL_blocks": 1, "SAL_blocks": 1, "upscale": 2},
    "DRCT": {**_SWIN, **_SHUFFLED, "gc": 4},
    "ESRGAN": {"num_filters": 8, "num_blocks": 1},
    "FDAT": {"embed_dim": 16, "num_groups": 1, "depth_per_group": 1, "mid_dim": 8, "scale": 2},
    "GRL": {
        **_SHUFFLED,
        "embed_dim": 12,
        "depths": [2],
        "num_heads_window": [1],
        "num_heads_stripe": [1],
        "img_size": 16,
    },
    "HAT": {**_SWIN, **_SHUFFLED, "squeeze_factor": 4},
    "IPT": {"n_feats": 4, "num_layers": 1, "scale": [2]},
    "MMRealSR": {"num_in_ch": 3, "num_out_ch": 3, "num_feat": 8, "num_block": 1, "num_grow_ch": 4},
    "MoESR": {"dim": 8, "n_blocks": 1, "n_block": 1, "scale": 2},
    "MoSR": {"dim": 8, "n_block": 1, "upscale": 2},
    "OmniSR": {"num_feat": 16, "up_scale": 2},
    "PLKSR": {"dim": 8, "n_blocks": 1, "kernel_size": 5},
    "PLKSR.RealPLKSR": {"dim": 8, "n_blocks": 1, "kernel_size": 5, "dysample": True},
    "RCAN": {"n_resgroups": 1, "n_resblocks": 1, "n_feats": 16, "scale": 2},
    "RealCUGAN.UpCunet2x": {},
    "RealCUGAN.UpCunet2x_fast": {},
    "RealCUGAN.UpCunet3x": {},
    "RealCUGAN.UpCunet4x": {"pro": True},
    "RGT": _AXIAL,
    "SAFMN": {"dim": 8, "n_blocks": 1},
    "SeemoRe": {"embedding_dim": 8, "num_layers": 1, "num_experts": 3},
    "SPAN": {"num_in_ch": 3, "num_out_ch": 3, "feature_channels": 8},
    "SwiftSRGAN": {"num_channels": 8, "num_blocks": 1},
    "Swin2SR": {**_SWIN, **_SHUFFLED},
    "SwinIR": {**_SWIN, **_SHUFFLED},
}
RESTORERS = {
    "FBCNN": {"nc": [4, 4, 8, 512], "nb": 4},
    "FFTformer": {"dim": 4, "num_blocks": [1, 1, 1], "num_refinement_blocks": 1},
    "KBNet.KBNet_s": {"width": 8, "middle_blk_num": 1, "enc_blk_nums": [1], "dec_blk_nums": [1]},
    "KBNet.KBNet_l": {"dim": 48, "num_blocks": [1, 1, 1, 1], "num_refinement_blocks": 1},
    "NAFNet": {"width": 4, "enc_blk_nums": [1], "dec_blk_nums": [1]},
    "SAFMNBCIE": {"dim": 8, "n_blocks": 1, "num_layers": 1},
    "Uformer": {"embed_dim": 4, "depths": [1] * 9, "num_heads": [1] * 9, "img_size": 128},
}
DENOISERS = {
    "DnCNN": {"nc": 4},
    "DRUNet": {"in_nc": 4, "out_nc": 3, "nc": _NARROW, "nb": 2},
    "SCUNet": {"config": [1] * 7},
}
REFUSED = {
    "GFPGAN": {},
    "HVICIDNet": {"channels": [4, 4, 8, 8]},
    "LaMa": {"in_nc": 4},
    "MixDehazeNet": {"embed_dims": [8, 16, 32, 16, 8]},
    "RestoreFormer": {},
    "RetinexFormer": {"n_feat": 4, "stage": 1},
}
LARGE = ("AuraSR", "FBCNN", "SCUNet", "MMRealSR", "GFPGAN", "LaMa", "RestoreFormer")
WORKING = UPSCALERS | RESTORERS | DENOISERS


def build(name, **changes):
    """A name is spandrel's, perhaps with that of one of its classes."""
    family, _, kind = name.partition(".")
    module = importlib.import_module(f"spandrel.architectures.{family}")
    return getattr(module, kind or family)(**(WORKING | REFUSED)[name] | changes)
