"""The didinium study in NumPyro, as a state-space model with a latent state at each row.

    python peer_didinium.py DATA

Between rows it takes Runge-Kutta steps without noise, and then adds the noise at once. That is the
usual cheap approximation, and spares NumPyro the path between the rows.
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from field_studies import study
from numpyro.infer import MCMC, NUTS, init_to_value

KNOTS = np.log([20, 50, 120, 350])
STEPS = 4


def model(gaps, logs):
    def positive(key, mean, sd):
        return numpyro.sample(key, dist.LogNormal(mean, sd))

    r, capacity = positive("r", 0.9, 0.5), positive("K", 6.4, 1)
    e, m = positive("e", -0.7, 1), positive("m", 0, 0.7)
    process, seen = positive("s", np.full(2, -1.25), 0.5), positive("sd", np.full(2, -2.0), 0.3)
    walk = dist.Normal(np.array([-0.5, 0, 0, 0]), np.array([1, 0.7, 0.7, 0.7]))
    values = jnp.cumsum(numpyro.sample("walk", walk))
    # The normal density is symmetric in the state and its measurement.
    z = numpyro.sample("z", dist.Normal(logs, seen))

    def rates(z):
        x, y = z.T
        eaten = jnp.exp(jnp.interp(x, KNOTS, values))
        return jnp.stack(
            [r * (1 - jnp.exp(x) / capacity) - eaten * jnp.exp(y - x), e * eaten - m], 1
        )

    now, h = z[:-1], gaps[:, None] / STEPS
    for _ in range(STEPS):
        k1 = rates(now)
        k2 = rates(now + h / 2 * k1)
        k3 = rates(now + h / 2 * k2)
        now += h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(now + h * k3))
    numpyro.factor("start", dist.Normal(np.array([4, 3]), 2).log_prob(z[0]).sum())
    numpyro.factor("path", dist.Normal(now, process * np.sqrt(gaps)[:, None]).log_prob(z[1:]).sum())


def main():
    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    data = study("didinium", Path(sys.argv[1]))[1]
    logs, began = np.log(data[["prey", "pred"]].to_numpy()), time.perf_counter()
    start = {
        "z": logs,
        "r": 1.7,
        "K": 1e3,
        "e": 0.3,
        "m": 1.0,
        "walk": np.array([-0.7, 1, 0.9, 0.8]),
    }
    start |= {"s": np.full(2, 0.3), "sd": np.full(2, 0.13)}
    small = [("r", "K", "e", "m", "walk")]
    kernel = NUTS(model, dense_mass=small, init_strategy=init_to_value(values=start))
    chains = MCMC(kernel, num_warmup=700, num_samples=4000, num_chains=2, progress_bar=False)
    chains.run(jax.random.key(0), np.diff(data["time"]), logs)
    draws = {k: np.asarray(x) for k, x in chains.get_samples(True).items() if k != "z"}
    seconds = time.perf_counter() - began
    ess = min(np.min(numpyro.diagnostics.effective_sample_size(x)) for x in draws.values())
    print(f"NumPyro: {seconds:.0f} s, least ESS {ess:.0f}")
    for key, x in draws.items():
        print(key, x.mean((0, 1)).round(3), "±", x.std((0, 1)).round(3))


if __name__ == "__main__":
    main()
