"""neurodiffeq's BundleSolver1D on the oscillator, on all cores, for the given minutes.

It gets fresh random batches in place of its default mesh, float32, one network for both states,
no validation passes, and a learning rate that decays over the budget.
"""

import json
import sys
import time

import numpy as np
import torch
from neurodiffeq import diff
from neurodiffeq.conditions import BundleIVP
from neurodiffeq.generators import Generator1D
from neurodiffeq.networks import FCNN, Swish
from neurodiffeq.solvers import BundleSolver1D
from neurodiffeq.utils import set_tensor_type

LOW, HIGH = (0, -1, -1, 0.5), (2 * np.pi, 1, 1, 2)


def main(minutes):
    set_tensor_type("cpu", 32)
    torch.manual_seed(0)
    t, x0, v0, k = (
        Generator1D(256, a, b, method="uniform") for a, b in zip(LOW, HIGH, strict=True)
    )
    net = FCNN(4, 2, hidden_units=(48,) * 4, actv=Swish)
    conditions = [BundleIVP(0.0, bundle_param_lookup={"u_0": i}) for i in range(2)]
    for i, condition in enumerate(conditions):
        condition.ith_unit = i
    optimiser = torch.optim.Adam(net.parameters())
    solver = BundleSolver1D(
        lambda x, v, t, k: [diff(x, t) - v, diff(v, t) + k * x],
        conditions,
        LOW[0],
        HIGH[0],
        theta_min=LOW[1:],
        theta_max=HIGH[1:],
        eq_param_index=(2,),
        nets=[net, net],
        train_generator=t * x0 * v0 * k,
        valid_generator=t * x0 * v0 * k,
        optimizer=optimiser,
        n_batches_valid=0,
    )
    began = time.perf_counter()
    while (done := (time.perf_counter() - began) / 60 / minutes) < 1:
        optimiser.param_groups[0]["lr"] = 8e-3 * (1 - done)
        solver.run_train_epoch()
    t, x0, v0, k = points = np.random.default_rng(0).uniform(LOW, HIGH, (20_000, 4)).T
    ours = solver.get_solution(best=False)(*torch.tensor(points).float(), to_numpy=True)
    cos, sin, w = np.cos(np.sqrt(k) * t), np.sin(np.sqrt(k) * t), np.sqrt(k)
    truth = [x0 * cos + v0 / w * sin, v0 * cos - x0 * w * sin]
    print(json.dumps({"error": float(np.abs(np.array(ours) - truth).mean())}))


if __name__ == "__main__":
    main(float(sys.argv[1]))
