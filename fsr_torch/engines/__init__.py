"""Files for inference engines: ONNX, and ncnn's pair."""
