"""This package compiles kernels to machine code and calls them."""
