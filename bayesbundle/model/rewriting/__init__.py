"""Rewriting the tables that a user typed into ones that the rest of the package reads.

Indices, curves, second derivatives and the like all become plain scalar lines before any is parsed,
so a model without them pays nothing. `scalar.py` runs the steps, and each edits one `Draft`.
"""
