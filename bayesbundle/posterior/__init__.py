"""Draws and what is known of them: diagnostics, the verdict, advice, files and ArviZ."""
