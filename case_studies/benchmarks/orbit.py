"""A low orbit about an oblate Earth, in km and s, and the uncertainty of its start."""

import numpy as np
import torch
import torch.distributions as td

import bayesbundle as bb

NAMES, TEN_TURNS = tuple(f"{x}0" for x in "xyzuvw"), 58285.0


def pull(axis, n):
    return f"-398600.4418*{axis}/r^3*(1 + k*({n} - 5*z^2/r^2))"


def low_orbit(**definitions):
    """Return the model, with any further definitions, and its inputs."""
    own = {"r": "sqrt(x^2 + y^2 + z^2)", "k": "1.5*1.08263e-3*6378.137^2/r^2"}
    pulls = {"u": pull("x", 1), "v": pull("y", 1), "w": pull("z", 3)}
    model = bb.Model(
        equations={"x": "u", "y": "v", "z": "w"} | pulls,
        initial=dict(zip("xyzuvw", NAMES, strict=True)),
        definitions=own | definitions,
    )
    mean = torch.tensor([7000, 0, 0, 0, 7.546 * np.cos(0.9), 7.546 * np.sin(0.9)])
    sds = torch.tensor([0.1] * 3 + [1e-3] * 3).double()
    return model, {NAMES: td.MultivariateNormal(mean, torch.diag(sds**2))}
