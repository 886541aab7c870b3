import av


def write_video(path, frames, codec, pixel_format, form=None, options=None, **tags):
    """Frames are RGB arrays or PyAV's own. `tags` are attributes of the codec's context."""
    frames = [
        f if isinstance(f, av.VideoFrame) else av.VideoFrame.from_ndarray(f.copy(), "rgb24") for f in frames
    ]
    with av.open(str(path), "w", form) as container:
        size = {"width": frames[0].width, "height": frames[0].height}
        stream = container.add_stream(codec, 25, options, pix_fmt=pixel_format, **size)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        for frame in frames:
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path
