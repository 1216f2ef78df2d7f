"""NumPyro on the closed forms of phenobarbital and warfarin: non-centred, a chain on each core.

    python case_studies/benchmarks/peer_populations.py FOLDER DRAWS

It prints the shared parameters' draws and the share of divergences, as JSON.
"""

import csv
import json
import os
import sys
from pathlib import Path

CORES = len(os.sched_getaffinity(0))
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_median  # noqa: E402

numpyro.enable_x64()


def read(folder):
    """Columns in lower case, and for each sample its subject and its earlier doses, padded."""
    with open(folder / "data.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    table = {k.lower(): np.array([float(row[k] or "nan") for row in rows]) for k in rows[0]}
    _, first, subject = np.unique(table["id"], return_index=True, return_inverse=True)
    seen, time = np.flatnonzero(~np.isnan(table["dv"])), table["time"]
    doses = [
        np.flatnonzero((subject == subject[i]) & (table["amt"] > 0) & (time < time[i]))
        for i in seen
    ]
    since, amounts = np.zeros((2, len(seen), max(map(len, doses))))
    for k, (i, own) in enumerate(zip(seen, doses, strict=True)):
        since[k, : len(own)], amounts[k, : len(own)] = time[i] - time[own], table["amt"][own]
    return {k: x[first] for k, x in table.items()}, subject[seen], since, amounts, table["dv"][seen]


def effect(key, location, scale, count):
    omega = numpyro.sample(f"omega_{key}", dist.HalfNormal(scale))
    return jnp.exp(location + omega * numpyro.sample(f"z_{key}", dist.Normal().expand([count])))


def log_of(key, median):
    return jnp.log(numpyro.sample(key, dist.LogNormal(np.log(median), 1)))


def phenobarbital(each, subject, since, amounts, y):
    size, count = np.log(each["wgt"]), len(each["id"])
    apgar = numpyro.sample("apgr_effect", dist.TruncatedNormal(0, 0.5, low=-0.99))
    cl = effect("cl", log_of("tvcl", 0.005) + size, 0.5, count)
    v = effect("v", log_of("tvv", 1) + size + jnp.log1p(apgar) * (each["apgr"] < 5), 0.5, count)
    c = (amounts * jnp.exp(-(cl / v)[subject, None] * since)).sum(1) / v[subject]
    numpyro.sample("y", dist.Normal(c, numpyro.sample("sigma", dist.HalfNormal(0.5)) * c), obs=y)


def warfarin(each, subject, since, amounts, y):
    size, count = np.log(each["wt"] / 70), len(each["id"])
    lag, ka = (effect(x, log_of(f"{x}_pop", 1), 1, count)[subject] for x in ("Tlag", "ka"))
    v, cl = (
        effect(
            x, log_of(f"{x}_pop", m) + numpyro.sample(f"beta_{x}", dist.Normal(b)) * size, 1, count
        )[subject]
        for x, m, b in (("V", 8, 1), ("Cl", 0.1, 0.75))
    )
    t, k = jnp.maximum(since[:, 0] - lag, 0), cl / v
    c = amounts[:, 0] * ka / (v * (ka - k)) * (jnp.exp(-k * t) - jnp.exp(-ka * t))
    a, b = numpyro.sample("a", dist.HalfNormal(1)), numpyro.sample("b", dist.HalfNormal(0.5))
    numpyro.sample("y", dist.Normal(c, a + b * c), obs=y)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    model = {"phenobarbital": phenobarbital, "warfarin": warfarin}[folder.name]
    kernel = NUTS(model, init_strategy=init_to_median)
    options = {"num_warmup": 1000, "num_samples": int(sys.argv[2]), "num_chains": CORES}
    mcmc = MCMC(kernel, **options, chain_method="parallel", progress_bar=False)
    mcmc.run(jax.random.key(0), *read(folder))
    draws = {k: np.asarray(x).tolist() for k, x in mcmc.get_samples(True).items() if x.ndim == 2}
    divergent = float(mcmc.get_extra_fields()["diverging"].mean())
    print(json.dumps({"draws": draws, "divergent": divergent}))
