"""One outside sampler on one problem, with a chain on each of two cores.

    python peer_samplers.py PEER PROBLEM SECONDS FILE

It saves the draws in FILE and prints when its sampling began and how long that took. Sampling
goes on for about SECONDS, after imports, compilation and warm-up.
"""

import functools
import json
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from problems import PROBLEMS, RTOL

CHAINS = 2


def numpyro_diffrax(problem, seconds):
    """A dense metric, and each chain wholly inside compiled code. Forward mode measured quicker
    for all but theophylline's 30 parameters, and Kvaerno3 quicker than Kvaerno5."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import diffrax
    import jax
    import jax.numpy as jnp
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    forward = len(problem.names) < 10

    def solve_one(start, theta, times):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, k: jnp.stack(problem.rates(x, k))),
            diffrax.Kvaerno3() if problem.stiff else diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            start,
            theta,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(RTOL, problem.atol),
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(200),
            max_steps=1000,
            throw=False,
        ).ys

    def solve(starts, thetas):
        if len(starts) == 1:
            return solve_one(starts[0], thetas[0], jnp.asarray(problem.times[0]))[None]
        return jax.vmap(solve_one)(starts, thetas, jnp.asarray(problem.times))

    warmup, block = 300, 25
    kernel = NUTS(
        potential_fn=lambda q: problem.potential(q, solve, jnp),
        dense_mass=True,
        inverse_mass_matrix=0.01 * np.eye(len(problem.names)),
        forward_mode_differentiation=forward,
    )
    begin = jax.jit(lambda key: kernel.init(key, warmup, jnp.asarray(problem.start), (), {}))
    states = [begin(jax.random.PRNGKey(chain)) for chain in range(CHAINS)]

    def advance(state):
        return jax.lax.scan(lambda s, _: (s := kernel.sample(s, (), {}), s.z), state, length=block)

    advance = jax.jit(advance).lower(states[0]).compile()

    def run(chain, goes_on):
        blocks = []
        while goes_on(len(blocks)):
            states[chain], draws = advance(states[chain])
            blocks.append(np.asarray(draws))
        return np.concatenate(blocks)

    with ThreadPoolExecutor(CHAINS) as pool:
        list(pool.map(lambda chain: run(chain, lambda n: n * block < warmup), range(CHAINS)))
        began = time.time()
        more = functools.partial(run, goes_on=lambda n: n < 4 or time.time() < began + seconds)
        chains = list(pool.map(more, range(CHAINS)))
    kept = min(map(len, chains))
    taken = (time.time() - began) * kept / np.mean([len(chain) for chain in chains])
    return np.array([chain[:kept] for chain in chains]), {"began": began, "seconds": taken}


_STAN = """
functions {{
    vector f(real t, vector x, vector k) {{ return {rates}; }}
    matrix solve(vector start, vector k, data array[] real times) {{
        int first = times[1] == 0 ? 2 : 1;
        array[size(times) - first + 1] vector[rows(start)] later = ode_{method}_tol(
            f, start, 0, times[first:], {rtol}, {atol}, 5000, k);
        matrix[size(times), rows(start)] x;
        x[1] = start';
        for (i in first:size(times)) x[i] = later[i - first + 1]';
        return x;
    }}
}}
data {{
    int G, T, D, C, positive;
    array[G, T] real times;
    matrix[G*T, C] y;
    vector[D] centre;
    matrix[D, D] factor;
}}
parameters {{ vector[D] z; }}
model {{
    vector[D] p = centre + factor*z;
    target += sum(p[1:positive]);
    p[1:positive] = exp(p[1:positive]);
    {model}
}}
"""


def pystan(problem, seconds):
    """PyStan offers no dense metric, so a short first run whitens the parameters for a second.
    The time of sampling is Stan's own figure."""
    import stan

    code = _STAN.format(
        rates=problem.stan_rates,
        model=problem.stan_model,
        method="bdf" if problem.stiff else "rk45",
        rtol=RTOL,
        atol=problem.atol,
    )
    (groups, count), d = problem.times.shape, len(problem.names)
    data = {
        "G": groups,
        "T": count,
        "D": d,
        "C": len(problem.columns),
        "positive": problem.positive,
    }
    data |= {"times": problem.times, "y": problem.observed(*problem.columns)}

    def run(centre, factor, warmup, draws):
        model = stan.build(code, data | {"centre": centre, "factor": factor}, random_seed=1)
        starts = [{"z": [0.0] * d}] * CHAINS
        fit = model.sample(num_chains=CHAINS, num_warmup=warmup, num_samples=draws, init=starts)
        pattern = rb"([\d.e+-]+) seconds \(Sampling\)"
        taken = np.mean([float(re.search(pattern, out)[1]) for out in fit.stan_outputs])
        return centre + fit["z"].reshape(d, draws, CHAINS).T @ factor.T, taken

    first, taken = run(problem.start, 0.1 * np.eye(d), 100, 100)
    flat = first.reshape(-1, d)
    covariance = np.cov(flat.T) + np.diag(flat.var(0)) * (0.3 if d > 10 else 1e-3)
    draws = int(np.clip(300 * seconds / taken, 200, 5000))
    chains, taken = run(flat.mean(0), np.linalg.cholesky(covariance), 100, draws)
    return chains, {"began": time.time() - taken, "seconds": taken}


def _ensemble(problem, seconds, seed):
    import emcee
    from scipy.integrate import odeint

    def rates(x, _, k):
        return problem.rates(x.tolist(), k)

    def solve(starts, thetas):
        parts = zip(starts, thetas.tolist(), problem.times, strict=True)
        return np.array(
            [odeint(rates, x, [0, *t], (k,), rtol=RTOL, atol=problem.atol)[1:] for x, k, t in parts]
        )

    def log_density(q):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-problem.potential(q, solve, np), nan=-np.inf, neginf=-np.inf)

    d, random = len(problem.names), np.random.RandomState(seed)
    ball = problem.start + 0.02 * random.standard_normal((max(32, 2 * d + 4), d))
    sampler = emcee.EnsembleSampler(*ball.shape, log_density, moves=emcee.moves.DEMove())
    state, began = emcee.State(ball, random_state=random.get_state()), time.time()
    while sampler.iteration < 25 * d and time.time() < began + 4 * seconds:
        state = sampler.run_mcmc(state, 10)
    sampler.reset()
    began = time.time()
    while time.time() < began + seconds:
        state = sampler.run_mcmc(state, 10)
    tau = sampler.get_autocorr_time(tol=0).max()
    return sampler.get_chain(), began, time.time() - began, tau


def emcee_scipy(problem, seconds):
    """Differential evolution and LSODA. The ESS is emcee's own, which a short run flatters."""
    with multiprocessing.Pool(CHAINS) as pool:
        runs = pool.map(functools.partial(_ensemble, problem, seconds), range(CHAINS))
    paths, began, taken, taus = zip(*runs, strict=True)
    ess = sum(len(path) * path.shape[1] / tau for path, tau in zip(paths, taus, strict=True))
    draws = np.concatenate([path[: min(map(len, paths))] for path in paths], 1).swapaxes(0, 1)
    return draws, {"began": max(began), "seconds": np.mean(taken), "ess": ess}


def pyro_torchdiffeq(problem, seconds):
    """Only one gradient is timed, without Pyro's own overhead: a whole run would take hours."""
    import torch
    from torchdiffeq import odeint

    torch.set_num_threads(1)
    grid, places = np.unique([0, *problem.times.ravel()], return_inverse=True)
    places, groups = places[1:].reshape(problem.times.shape), np.arange(len(problem.times))

    def solve(starts, thetas):
        k, given = thetas.unbind(1), {"rtol": RTOL, "atol": problem.atol}
        x = odeint(
            lambda t, x: torch.stack(problem.rates(x.unbind(), k)),
            starts.T,
            torch.tensor(grid),
            **given,
        )
        return x[places, :, groups[:, None]]

    taken, began = [], time.time()
    while len(taken) < 2 or time.time() < began + seconds / 5:
        q, before = torch.tensor(problem.start, requires_grad=True), time.perf_counter()
        problem.potential(q, solve, torch).backward()
        taken.append(time.perf_counter() - before)
    return np.zeros(0), {"gradient": min(taken)}


PEERS = {
    "NumPyro + diffrax": numpyro_diffrax,
    "Stan": pystan,
    "emcee + SciPy": emcee_scipy,
    "Pyro + torchdiffeq": pyro_torchdiffeq,
}

if __name__ == "__main__":
    peer, name, seconds, path = sys.argv[1:]
    draws, facts = PEERS[peer](PROBLEMS[name](), float(seconds))
    np.save(path, draws)
    print(json.dumps(facts))
