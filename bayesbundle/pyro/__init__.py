"""Everything that imports Pyro."""
