"""A PEtab problem's posterior by pocoMC, beside the draws of our own fits.

    python outside_sampler.py PROBLEM.yaml FIT... [--particles 1000] [--widen W]

pocoMC (Karamanis et al. 2022) is sequential Monte Carlo from the prior. It shares only the
likelihood with us. With --widen it starts from a box around our draws, for problems whose optimum
no sampler finds from the prior.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pocomc
import torch
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_DENSITY
from bayesbundle.model.model import spec_of
from bayesbundle.posterior.posterior import posterior_core

SHARES = (0.05, 0.5, 0.95)


def outside_draws(density: Density, box: np.ndarray, particles: int) -> tuple[np.ndarray, float]:
    """Return equally weighted draws within the box, and the log evidence."""
    evaluator, widths = Evaluator(density), box[1] - box[0]

    def log_ratio(points: np.ndarray) -> np.ndarray:
        return evaluator.run(points)[0][:, LOG_DENSITY] + np.log(widths).sum()

    prior = pocomc.Prior(list(map(stats.uniform, box[0], widths)))
    sampler = pocomc.Sampler(
        prior, log_ratio, vectorize=True, n_effective=particles, n_active=particles // 2,
        random_state=0,
    )  # fmt: skip
    sampler.run(n_total=8 * particles, n_evidence=0)
    print(f"pocoMC took {sampler.calls:,} solves")
    return sampler.posterior(resample=True)[0], sampler.evidence()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path)
    parser.add_argument("fits", type=Path, nargs="*")
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--widen", type=float, help="the box's margin, in ranges of our draws")
    parser.add_argument("--save", type=Path, help="a .npy file for pocoMC's draws")
    options = parser.parse_args()
    torch.set_num_threads(1)
    coordinates = Coordinates.of(bind(spec_of(options.problem), None)).in_box()
    ours = [coordinates.points(posterior_core(bb.Posterior.load(x)).values()) for x in options.fits]
    box = coordinates.bounds
    if options.widen:
        low, high = np.vstack(ours).min(0), np.vstack(ours).max(0)
        margin = options.widen * (high - low)
        box = np.clip([low - margin, high + margin], *box)
    theirs, log_evidence = outside_draws(Density(coordinates, rtol=1e-5), box, options.particles)
    if options.save:
        np.save(options.save, theirs)
    print(f"Its log evidence is {log_evidence:.2f}")
    for fit, draws in zip(options.fits, ours, strict=True):
        below = {x: (theirs <= np.quantile(draws, x, axis=0)).mean(0) for x in SHARES}
        print(f"The share of its draws under each quantile of {fit}:")
        print(pd.DataFrame(below, coordinates.names).round(3))


if __name__ == "__main__":
    main()
