"""A traced Pyro program as a tape of steps over arrays, and its log density in machine code.

`recording` collects the steps, `fusion` merges them, `tape` compiles them, and `density` makes the
result a `LogDensity`. A flow is one call of `solve` in the program.
"""
