import os

# Test workers fill the cores already.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import pytest

import bayesbundle as bb
from tests import problems

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

if problems.SEED:
    import torch

    _manual_seed = torch.manual_seed
    torch.manual_seed = lambda seed: _manual_seed(seed + 1000 * problems.SEED)


@pytest.fixture(scope="session")
def decay_fit():
    return bb.fit(problems.decay_model(), problems.decay_data(), seed=1)


@pytest.fixture(scope="session")
def lynx_hare_fit():
    return bb.fit(problems.LYNX_HARE / "model.toml", problems.LYNX_HARE / "data.csv", seed=1)
