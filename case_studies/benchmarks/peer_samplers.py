"""One outside sampler on one problem, with a chain on each of two cores. peers.py runs it.

    python peer_samplers.py PEER PROBLEM FOLDER SEED

FOLDER holds the problem's data and Laplace approximation. A peer samples in coordinates in which
that approximation is a standard normal, and starts from draws of it.

It prints the seconds of its compilation, and warms up. Then, for each count on its input, it takes
so many more steps, saves them in FOLDER, and prints the seconds of that sampling alone.
"""

import functools
import json
import logging
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from problems import PROBLEMS, RTOL

CHAINS = 2
# Steps are asked for in multiples of this.
BLOCK = 25
_MOST_SOLVER_STEPS = 5000
# Of emcee's thinned steps: several autocorrelation times.
_BURN_IN = 50


class Peer:
    """`advance(steps)` gives draws (chains, steps, parameters), seconds and divergences."""

    # Whether its chains are an ensemble's walkers, and so not independent.
    ensemble = False

    def __init__(self, problem, folder, seed):
        self.problem, self.folder, self.rng = problem, folder, np.random.default_rng(seed)
        self.centre, self.factor = np.load(folder / "laplace.npz").values()
        self.dimension = len(self.centre)
        # A dense metric takes more draws to estimate, the larger it is.
        self.warmup = 300 if self.dimension < 10 else 1000

    def points(self, z):
        return self.centre + z @ self.factor.T

    def seed(self):
        return int(self.rng.integers(2**31))


class NumPyro(Peer):
    """A dense metric, and each chain wholly inside compiled code. Through a solver, forward mode
    measured quicker than reverse, and Kvaerno3 quicker than Kvaerno5."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
        os.environ["EQX_ON_ERROR"] = "nan"
        import jax
        from numpyro.infer import NUTS

        jax.config.update("jax_enable_x64", True)
        solve = self._solver() if self.problem.rates else None
        self.kernel = NUTS(
            potential_fn=lambda z: -self.problem.log_posterior(self.points(z), solve, jax.numpy),
            dense_mass=True,
            forward_mode_differentiation=solve is not None,
        )

    def _solver(self):
        import diffrax
        import jax.numpy as jnp

        problem = self.problem
        return lambda start, theta: (
            diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, x, k: jnp.stack(problem.rates(x, k))),
                diffrax.Kvaerno3() if problem.stiff else diffrax.Tsit5(),
                0.0,
                problem.times[-1],
                None,
                start,
                theta,
                saveat=diffrax.SaveAt(ts=problem.times),
                stepsize_controller=diffrax.PIDController(RTOL, problem.atol),
                adjoint=diffrax.ForwardMode(),
                max_steps=_MOST_SOLVER_STEPS,
                throw=False,
            ).ys
        )

    def compile(self):
        import jax

        def step(state, _):
            state = self.kernel.sample(state, (), {})
            return state, (state.z, state.diverging)

        begin = jax.jit(lambda key, z: self.kernel.init(key, self.warmup, z, (), {}))
        starts = self.rng.standard_normal((CHAINS, self.dimension))
        self.states = [begin(jax.random.PRNGKey(self.seed()), z) for z in starts]
        block = jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK))
        self.block = block.lower(self.states[0]).compile()

    def warm_up(self):
        self.advance(self.warmup)

    def advance(self, steps):
        def run(chain):
            began, blocks = time.perf_counter(), []
            for _ in range(steps // BLOCK):
                self.states[chain], results = self.block(self.states[chain])
                blocks.append([np.asarray(x) for x in results])
            return *map(np.concatenate, zip(*blocks, strict=True)), time.perf_counter() - began

        with ThreadPoolExecutor(CHAINS) as pool:
            draws, diverging, seconds = zip(*pool.map(run, range(CHAINS)), strict=True)
        return np.array(draws), np.mean(seconds), np.sum(diverging)


_STAN_FUNCTIONS = """
functions {{
    vector f(real t, vector x, vector k) {{ return {rates}; }}
    matrix solve(vector start, vector k, data array[] real times) {{
        int first = times[1] == 0 ? 2 : 1;
        array[size(times) - first + 1] vector[rows(start)] later = ode_{method}_tol(
            f, start, 0, times[first:], {rtol}, {atol}, {steps}, k);
        matrix[size(times), rows(start)] x;
        x[1] = start';
        for (i in first:size(times)) x[i] = later[i - first + 1]';
        return x;
    }}
}}"""
_STAN = """
data {{
    int T, D, C, positive;
    array[T] real times;
    matrix[T, C] y;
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


def stan_model(code, folder):
    """CmdStan's first model also builds its precompiled header, which all later ones share."""
    import cmdstanpy

    (folder / "model.stan").write_text(code)
    return cmdstanpy.CmdStanModel(
        stan_file=folder / "model.stan",
        force_compile=True,
        stanc_options={"O1": True},
        cpp_options={"PRECOMPILED_HEADERS": "true", "STAN_NO_RANGE_CHECKS": "true"},
    )


class Stan(Peer):
    """CmdStan with a dense metric. A chain goes on from its last draw, with its adapted metric and
    step size. The seconds of sampling are Stan's own figure."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        import cmdstanpy

        cmdstanpy.utils.get_logger().setLevel(logging.ERROR)
        problem, (count, columns) = self.problem, self.problem.observed.shape
        self.data = {"T": count, "D": self.dimension, "C": columns, "positive": problem.positive}
        self.data |= {"times": problem.times, "y": problem.observed}
        self.data |= {"centre": self.centre, "factor": self.factor}

    def compile(self):
        problem, code = self.problem, _STAN.format(model=self.problem.stan_model)
        if problem.rates:
            given = {"rtol": RTOL, "atol": problem.atol, "steps": _MOST_SOLVER_STEPS}
            method = "bdf" if problem.stiff else "rk45"
            code = _STAN_FUNCTIONS.format(rates=problem.stan_rates, method=method, **given) + code
        self.model = stan_model(code, self.folder)

    def _sample(self, starts, **options):
        fit = self.model.sample(
            self.data,
            chains=CHAINS,
            parallel_chains=CHAINS,
            seed=self.seed(),
            inits=[{"z": z} for z in starts],
            metric="dense_e",
            sig_figs=12,
            show_progress=False,
            **options,
        )
        draws = fit.draws()[..., -self.dimension :].swapaxes(0, 1)
        self.last = draws[:, -1]
        return fit, draws

    def warm_up(self):
        starts = self.rng.standard_normal((CHAINS, self.dimension))
        fit, _ = self._sample(starts, iter_warmup=self.warmup, iter_sampling=1)
        self.adapted = {"inv_metric": list(fit.inv_metric), "step_size": fit.step_size.tolist()}

    def advance(self, steps):
        fit, draws = self._sample(
            self.last, iter_warmup=0, iter_sampling=steps, adapt_engaged=False, **self.adapted
        )
        logs = (Path(name).read_text() for name in fit.csv_files)
        seconds = [float(re.search(r"(\S+) seconds \(Sampling\)", log)[1]) for log in logs]
        return draws, np.mean(seconds), fit.divergences.sum()


def compiled_solver(rates, times, stiff=False):
    """numbalsoda's LSODA or DOP853 on compiled rates, for a row of `starts` and `thetas` each."""
    import numba
    import numbalsoda

    rates, method = (
        numba.njit(rates, error_model="numpy"),
        numbalsoda.lsoda if stiff else numbalsoda.dop853,
    )

    @numba.cfunc(numbalsoda.lsoda_sig, error_model="numpy")
    def slopes(t, x, out, k):
        for i, value in enumerate(rates(x, k)):
            out[i] = value

    grid, count = np.unique([0.0, *times]), len(times)
    rows = numba.types.Array(numba.f8, 2, "A", readonly=True)

    @numba.njit((numba.intp, rows, rows, numba.f8, numba.f8), nogil=True)
    def solve(address, starts, thetas, rtol, atol):
        out = np.full((len(starts), count, starts.shape[1]), np.nan)
        for i in range(len(starts)):
            start, theta = starts[i].copy(), thetas[i].copy()
            x, solved = method(address, start, grid.copy(), theta, rtol, atol, _MOST_SOLVER_STEPS)
            if solved:
                out[i] = x[-count:]
        return out

    # This keeps `slopes` alive.
    return lambda starts, thetas, rtol, atol: solve(slopes.address, starts, thetas, rtol, atol)


class Emcee(Peer):
    """An ensemble on each core, with differential evolution. Half an ensemble's densities are one
    call of NumPy, and their solves one call of compiled code."""

    ensemble = True
    # What a forked worker finds, since compiled code cannot be sent to it.
    _running = None

    def __init__(self, *arguments):
        super().__init__(*arguments)
        import emcee

        walkers = max(32, 2 * self.dimension + 4)
        self.sampler = emcee.EnsembleSampler(
            walkers, self.dimension, self._log_density, moves=emcee.moves.DEMove(), vectorize=True
        )
        self.states = [
            emcee.State(z, random_state=np.random.RandomState(self.seed()).get_state())
            for z in self.rng.standard_normal((CHAINS, walkers, self.dimension))
        ]
        # An autocorrelation time is at least 3 moves for each parameter, so little is lost.
        self.solve, self.thinning = None, self.dimension // 2

    def _log_density(self, z):
        with np.errstate(all="ignore"):
            log_densities = self.problem.log_posterior(self.points(z), self.solve, np)
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def compile(self):
        """Importing numbalsoda is mostly compilation, and counts as such."""
        if (problem := self.problem).rates:
            solve = compiled_solver(problem.rates, problem.times, problem.stiff)
            self.solve = functools.partial(solve, rtol=RTOL, atol=problem.atol)

    def warm_up(self):
        Emcee._running = self
        self.pool = multiprocessing.get_context("fork").Pool(CHAINS)
        self.advance(_BURN_IN)

    @staticmethod
    def _run(state, steps):
        sampler, thinning = Emcee._running.sampler, Emcee._running.thinning
        began = time.perf_counter()
        sampler.reset()
        state = sampler.run_mcmc(state, steps, thin_by=thinning, skip_initial_state_check=True)
        return state, sampler.get_chain().swapaxes(0, 1), time.perf_counter() - began

    def advance(self, steps):
        runs = self.pool.map(functools.partial(Emcee._run, steps=steps), self.states, 1)
        self.states, draws, seconds = zip(*runs, strict=True)
        return np.concatenate(draws), np.mean(seconds), 0


PEERS = {"stan": Stan, "numpyro": NumPyro, "emcee": Emcee}


def main(peer, name, folder, seed):
    # Solvers write their complaints to the standard output, so the replies get a copy of it.
    replies, folder, problem = os.fdopen(os.dup(1), "w", 1), Path(folder), PROBLEMS[name]()
    os.dup2(2, 1)
    problem.data = dict(np.load(folder / "data.npz"))
    sampler, began = PEERS[peer](problem, folder, int(seed)), time.perf_counter()
    sampler.compile()
    print(json.dumps({"seconds": time.perf_counter() - began}), file=replies)
    sampler.warm_up()
    for steps in sys.stdin:
        draws, seconds, divergences = sampler.advance(int(steps))
        np.save(folder / "more.npy", sampler.points(draws))
        print(json.dumps({"seconds": seconds, "divergences": int(divergences)}), file=replies)


if __name__ == "__main__":
    main(*sys.argv[1:])
