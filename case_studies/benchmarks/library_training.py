"""Our backpropagation, Adam and SOAP beside torch's and pytorch_optimizer's, on one core.

    python case_studies/benchmarks/library_training.py

The networks and batches have the sizes that `fit` trains. Times are CPU times.
"""

import itertools
import statistics
import time

import numpy as np
import torch
from measure import python
from pytorch_optimizer import SOAP

from bayesbundle.bundle.network import Network
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.training.backpropagation import Pass
from bayesbundle.training.optimisers import BRISK, Adam, Soap

INPUTS, OUTPUTS, RATE = 8, 24, 1e-3
# Hidden widths and batch: a fit's first bundle, and an emulator.
SIZES = {"2 × 32": ((32,) * 2, 192), "4 × 64": ((64,) * 4, 256)}
MOMENTUM, MEMORY, ROTATE_EVERY = BRISK


def microseconds(step):
    """The median over blocks of steps. Each block has two of SOAP's rotations."""
    times, count = [], 2 * ROTATE_EVERY
    for _ in range(11):
        began = time.process_time()
        for _ in range(count):
            step()
        times.append((time.process_time() - began) / count * 1e6)
    return statistics.median(times)


def backpropagation(network, z, targets):
    def ours():
        forward = Pass(network, z)
        forward.gradients(2 * (forward.outputs - targets))

    linears = [torch.nn.Linear(len(layer) - 1, layer.shape[1]) for layer in network.layers]
    weights = [weight for linear in linears for weight in linear.parameters()]
    x, y = torch.tensor(z), torch.tensor(targets)

    def theirs():
        seen = x
        for linear in linears[:-1]:
            seen = torch.cat([torch.nn.functional.silu(linear(seen)), x], 1)
        loss = torch.nn.functional.mse_loss(linears[-1](seen), y, reduction="sum")
        torch.autograd.grad(loss, weights)

    return microseconds(ours), microseconds(theirs)


def optimisers(network, rng, our_kind, their_kind, **options):
    draws = [
        [rng.standard_normal(layer.shape, np.float32) for layer in network.layers]
        for _ in range(ROTATE_EVERY)
    ]
    arrays = itertools.cycle(draws)
    tensors = itertools.cycle([list(map(torch.tensor, draw)) for draw in draws])
    weights = [torch.tensor(layer) for layer in network.layers]
    ours = our_kind([layer.copy() for layer in network.layers])
    theirs = their_kind(weights, RATE, **options)

    def their_step():
        for weight, gradient in zip(weights, next(tensors), strict=True):
            weight.grad = gradient
        theirs.step()

    return microseconds(lambda: ours.step(next(arrays), RATE)), microseconds(their_step)


def imports(code):
    """CPU seconds and the peak in megabytes, each the median of three processes."""
    # A child's peak memory, as its parent sees it, is never below the parent's own.
    peak = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    runs = [python("-c", f"{code}\n{peak}", OMP_NUM_THREADS="1") for _ in range(3)]
    return np.median([(run.cpu_seconds, int(run.output) / 1024) for run in runs], 0)


def main():
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    soap = {"betas": (MOMENTUM, MEMORY), "precondition_frequency": ROTATE_EVERY, "weight_decay": 0}
    print("| one step | network | ours | the library's |\n|---|---|--:|--:|")
    for size, (widths, batch) in SIZES.items():
        network = Network.random(rng, INPUTS, widths, OUTPUTS, skip=True)
        z, targets = (rng.standard_normal((batch, n), np.float32) for n in (INPUTS, OUTPUTS))
        rows = {
            "gradient, against torch's autograd": backpropagation(network, z, targets),
            "Adam, against torch's fused one": optimisers(
                network, rng, Adam, torch.optim.Adam, fused=True
            ),
            "SOAP, against pytorch_optimizer": optimisers(network, rng, Soap, SOAP, **soap),
        }
        for name, (ours, theirs) in rows.items():
            print(f"| {name} | {size} | {ours:,.0f} µs | {theirs:,.0f} µs |", flush=True)
    print("\n| import, beyond NumPy | time | memory |\n|---|--:|--:|")
    bare = imports("import numpy")
    for name in ("torch", "pytorch_optimizer"):
        seconds, megabytes = imports(f"import numpy, {name}") - bare
        print(f"| {name} | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)


if __name__ == "__main__":
    with one_blas_thread():
        main()
