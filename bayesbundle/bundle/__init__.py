"""Trained networks that stand in for the solver: a bundle with its region and file, and an
emulator."""
