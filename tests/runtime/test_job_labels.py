"""A checkpoint must replay a job only if it is the same job."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.checkpoint import FitCheckpoint
from bayesbundle.runtime.jobs import Jobs
from tests.problems import decay_data, decay_model


@dataclass(frozen=True)
class Tuning:
    step: float = 0.5
    scales: tuple = (np.array([1.0, 2.0]),)


def work(density, tuning, points, seed):
    return {"cost": np.array(1.0)}


def is_replayed(folder, first, second):
    for job in first, second:
        jobs = Jobs()
        jobs.checkpoint = FitCheckpoint(folder, {}, False, lambda *stored: stored)
        jobs.one(job)
        jobs.checkpoint.save()
    return jobs.resumed == 1


@pytest.mark.parametrize(
    ("rtol", "change", "expected"),
    [
        (1e-6, {}, True),
        # Another processor rounds differently.
        (1e-6, {"tuning": Tuning(0.5 + 1e-12), "points": np.array([1 + 1e-12, 2])}, True),
        (1e-4, {}, False),
        (1e-6, {"tuning": Tuning(0.51)}, False),
        (1e-6, {"tuning": Tuning(scales=(np.array([2.0, 1.0]),))}, False),
        (1e-6, {"points": np.array([-1.0, 2.0])}, False),
        (1e-6, {"seed": 8}, False),
    ],
)
def test_only_the_same_job_is_replayed(tmp_path, rtol, change, expected):
    density = Density(Coordinates.of(bind(spec_of(decay_model()), decay_data())), rtol=1e-6)
    usual = {"tuning": Tuning(), "points": np.array([1.0, 2.0]), "seed": 7}
    first = partial(work, density, *usual.values())
    second = partial(work, replace(density, rtol=rtol), *(usual | change).values())
    assert is_replayed(tmp_path, first, second) == expected
