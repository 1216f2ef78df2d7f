"""A traced program as steps over arrays, and its log density in machine code."""
