"""A stretch of a video, through PyAV."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fsr_torch.io.picture import Admit, Picture, extra, plain


def read_frames(path: Path, start: int, count: int, admit: Admit) -> list[Picture]:
    av = extra("av", "video", "Video")
    try:
        with path.open("rb") as file, av.open(file) as container:
            if not container.streams.video:
                raise ValueError("it holds no video")
            stream = container.streams.video[0]
            admit([(stream.height, stream.width)])
            frames = [_picture(frame) for frame in islice(container.decode(stream), start, start + count)]
    except av.FFmpegError as error:
        raise ValueError(f"it is truncated, or no video that FFmpeg reads ({error.strerror})") from None
    if not frames:
        raise ValueError(f"it ends before frame {start}; lower --start")
    return frames


def _picture(frame: Any) -> Picture:
    parts = frame.format.components
    deep, grey = parts[0].bits > 8, len(parts) < 3 and not frame.format.has_palette
    samples = frame.to_ndarray(format=(("rgb24", "rgb48le"), ("gray", "gray16le"))[grey][deep])
    return Picture(plain(np.rot90(samples, round(getattr(frame, "rotation", 0) / 90))))
