"""Training a network to stand in for the solver: a bundle, or an emulator.

`train` covers a box of inputs that the user chose. `local` trains a bundle around a posterior, and
`emulator` trains a network for one data set alone. `regression` has what their regressions share.
"""
