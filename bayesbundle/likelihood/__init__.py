"""A model, its data and any surrogate network, compiled into one log density.

`interface` and `target` are what inference sees. `density` implements them for a model file, and
`tape` for a traced Pyro program. A cell is one observed value. An entry is the value of one state,
at one time and in one group, that some cell reads. A name that ends in `_bar` holds a gradient in
reverse-mode differentiation. Costs are in the unit of `cost_of`, about a nanosecond.
"""
