"""Compiling kernels to machine code, and calling them."""
