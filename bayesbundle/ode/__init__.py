"""Systems of ODEs and the reference solver."""
