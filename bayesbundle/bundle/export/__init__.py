"""A bundle for those without this package: as a torch module, an ONNX model or a C file."""
