"""Networks in ONNX files, as functions that can be traced."""
