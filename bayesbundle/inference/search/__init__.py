"""The first stage of a fit: multistart optimisation to find the modes of a log density.

`multistart` decides which local optimisations ("runs") to make, `starts` and `scan` where they
begin, and `optimiser` makes them. `modes` groups their end points into distinct modes, and
`subjects` finds those of each group. From there `locate` prepares a fit's sampling, and `optima`
polishes the modes for `find_map`. `widening` goes on from mass that draws have missed.

Throughout, `scale` is a typical distance along each coordinate, about the prior's sd, and `lp`
is a log density.
"""
