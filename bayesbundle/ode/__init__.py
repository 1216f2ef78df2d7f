"""Systems of ODEs, and the solver that every result is checked against.

`system.py` holds the equations, `compiled.py` turns them into machine code and sparse patterns,
and `solver.py` is the way in from Python. The solver itself is in the `*_kernel.py` files: start
at `solve_kernel.py`, and see `work_kernel.py` for the state that all its methods share. Each method
keeps the rest in a struct of its own, which is defined beside its code.
"""
