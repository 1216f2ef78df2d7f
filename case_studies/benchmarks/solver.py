"""One log likelihood and one gradient, beside AMICI and at equal accuracy, on one core.

    python case_studies/benchmarks/solver.py MODELS PETAB BUILD [CASE ...]

MODELS has a folder for each case, with model.toml and data.csv, in which `lg_k` is log10 of k.
PETAB has the same problems from the PEtab benchmark collection. AMICI compiles into BUILD.

Each tool gets the loosest tolerances at which it is accurate enough, as it is at the next two.
AMICI's time is that of its C++ solves alone, with the quicker of its two kinds of gradient.
"""

import itertools
import logging
import sys
import time
from pathlib import Path

import numpy as np
import petab.v1 as petab
from amici.importers.petab.v1 import import_petab_problem
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import _conditions, _parameter_mapping
from measure import show

from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_LIKELIHOOD
from bayesbundle.model.model import spec_of

CASES = ("boehm", "sneyd", "salazar", "bachmann")
# The largest error allowed: in nats, and as a share of the gradient's length.
ACCURACY = 1e-3
TOLERANCES = 10.0 ** -np.arange(3, 10.1, 0.5)
# Points lie this far from the published optimum, in decades, so that the gradient is not zero.
POINTS, SPREAD, ROUNDS = 4, 0.02, 9
# The seconds after which AMICI gives one condition up. At its best it needs under a tenth.
GIVE_UP = 2


class Ours:
    def __init__(self, folder, names, points):
        dataset = bind(spec_of(folder / "model.toml"), folder / "data.csv")
        self.coordinates = Coordinates.of(dataset).in_box()
        self.order = [names.index(key.removeprefix("lg_")) for key in dataset.spec.priors]
        self.points = points[:, self.order]

    def runner(self, with_gradient, rtol):
        evaluator = Evaluator(Density(self.coordinates, rtol=rtol))
        of_priors = evaluator.with_gradients(self.points, beta=0.0)[1]

        def run():
            out, gradients, _ = evaluator.run(self.points, with_gradient)
            slopes = (gradients - of_priors)[:, np.argsort(self.order)] if with_gradient else None
            return out[:, LOG_LIKELIHOOD], slopes

        return run


class Amici:
    def __init__(self, problem, build, names, points):
        self.model = import_petab_problem(
            problem, build, model_name=build.name, verbose=logging.ERROR
        )
        self.names, conditions = names, problem.get_simulation_conditions_from_measurement_df()
        self.mapping = _parameter_mapping.create_parameter_mapping(
            problem, conditions, True, self.model
        )
        self.experiments = []
        for point in points:
            own = _conditions.create_edatas(self.model, problem, conditions)
            values = dict(zip(names, point, strict=True))
            _conditions.fill_in_parameters(own, values, True, self.mapping, self.model)
            self.experiments.append(own)

    def runner(self, method, atol_share, rtol, give_up=GIVE_UP):
        solver = self.model.create_solver()
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(rtol * atol_share)
        solver.set_relative_tolerance_quadratures(rtol)
        solver.set_absolute_tolerance_quadratures(rtol * atol_share)
        solver.set_max_steps(100_000)
        solver.set_max_time(give_up)
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        if method:
            solver.set_sensitivity_order(sundials.SensitivityOrder.first)
            solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))

        def run():
            began = time.perf_counter()
            results = [sundials.run_simulations(self.model, solver, x) for x in self.experiments]
            run.seconds = time.perf_counter() - began
            values = np.array([sum(result.llh for result in own) for own in results])
            pairs = zip(self.experiments, results, strict=True)
            return values, np.array([self._gradient(*pair) for pair in pairs]) if method else None

        return run

    def _gradient(self, experiments, results):
        gradient, ids = np.zeros(len(self.names)), self.model.get_free_parameter_ids()
        for mapping, experiment, result in zip(self.mapping, experiments, results, strict=True):
            slopes = np.nan if result.status else result.sllh
            for k, slope in zip(*np.broadcast_arrays(experiment.plist, slopes), strict=True):
                if isinstance(key := mapping.map_sim_var[ids[k]], str):
                    gradient[self.names.index(key)] += slope
        return gradient


def error_of(found, truth):
    errors = np.abs(found[0] - truth[0])
    if found[1] is not None:
        misses = np.linalg.norm(found[1] - truth[1], axis=1) / np.linalg.norm(truth[1], axis=1)
        errors = np.maximum(errors, misses)
    return errors.max()


def loosest(make, truth, most_seconds):
    """The tolerance, runner and time at the loosest one that is accurate, as the next two are."""
    good = []
    for rtol in TOLERANCES:
        run, began = make(rtol), time.perf_counter()
        error = error_of(run(), truth)
        seconds = getattr(run, "seconds", time.perf_counter() - began)
        good = [*good, (rtol, run, seconds)] if error <= ACCURACY else []
        if len(good) == 3:
            return good[0]
        if seconds > most_seconds and not good and np.isfinite(error):
            break
    return None


def seconds_of(run):
    began = time.perf_counter()
    run()
    return getattr(run, "seconds", time.perf_counter() - began) / POINTS


def compare(case, models, collection, build):
    folder = next(collection.glob(f"{case}*"))
    problem = petab.Problem.from_yaml(next(folder.glob("*.yaml")))
    names, rng = problem.x_free_ids, np.random.default_rng(0)
    points = problem.x_nominal_free_scaled + rng.normal(0, SPREAD, (POINTS, len(names)))
    low, high = (get(fixed=False, scaled=True) for get in (problem.get_lb, problem.get_ub))
    points = points.clip(np.add(low, 1e-3), np.subtract(high, 1e-3))
    ours, peer = (
        Ours(models / case, names, points),
        Amici(problem, build / folder.name, names, points),
    )
    # The reference may take as long as it needs: 0 is AMICI's "no limit".
    truth = peer.runner("forward", 1e-2, 1e-11, give_up=0)()
    show(
        f"{case}: the two differ, at tight tolerances, by",
        error_of(ours.runner(True, 1e-10)(), truth),
        "",
    )
    for what, methods in (("log likelihood", [None]), ("gradient", ["forward", "adjoint"])):
        makers = {"ours": lambda rtol, what=what: ours.runner(what == "gradient", rtol)}
        for method, share in itertools.product(methods, (1, 1e-2, 1e-6)):
            label = f"AMICI {method or ''} atol/rtol {share:g}"
            makers[label] = lambda rtol, given=(method, share): peer.runner(*given, rtol)
        chosen = {}
        for key, make in makers.items():
            # A setting that is already far slower than another of AMICI's cannot win.
            times = [found[2] for other, found in chosen.items() if other != "ours"]
            if found := loosest(make, truth, 2 * min(times, default=np.inf)):
                chosen[key] = found
        # In turns, so that a busy machine slows all alike.
        rounds = [[seconds_of(run) for _, run, _ in chosen.values()] for _ in range(ROUNDS)]
        seconds = dict(zip(chosen, np.min(rounds, 0), strict=True))
        best = min(seconds.keys() - {"ours"}, key=seconds.get)
        for key in ("ours", best):
            show(f"  {what}, {key}, rtol {chosen[key][0]:.0e}", 1e3 * seconds[key], "ms")
        show(f"  {what}, AMICI's time over ours", seconds[best] / seconds["ours"], "times", least=2)


if __name__ == "__main__":
    logging.disable()
    for name in sys.argv[4:] or CASES:
        compare(name, *map(Path, sys.argv[1:4]))
