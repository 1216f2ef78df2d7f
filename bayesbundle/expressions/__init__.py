"""Text to expression graphs, and graphs to derivatives, NumPy, torch and machine code."""
