import itertools

import numpy as np
import pytest

from bayesbundle.inference.draw.interface import Chains, Goal, Request, run_until_enough
from bayesbundle.runtime import progress as progress_lines
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Stage


def test_a_log_gets_no_line_twice_in_a_row(monkeypatch, capsys):
    monkeypatch.setattr(progress_lines.time, "monotonic", itertools.count(0, 60).__next__)
    lines = progress_lines.Lines()
    for detail in ("warming up", "warming up", "ESS 80", "ESS 80"):
        lines(Stage("sample", detail, None), 0.5)
    assert capsys.readouterr().err == "sample ... warming up\nsample ... ESS 80\n"


@pytest.mark.parametrize(("apart", "foreseen"), [(0, True), (1, False)])
def test_the_time_left_is_told_only_for_chains_that_have_mixed(apart, foreseen):
    told, rng = [], np.random.default_rng(0)
    jobs = Jobs(lambda stage, _: told.append(stage))

    def advance(count, _):
        points = rng.standard_normal((4, count, 1)) + apart * np.arange(4)[:, None, None]
        return Chains(points, {"lp": np.zeros((4, count))})

    # A draw is dear enough that the first 400 come in several parts.
    run_until_enough(advance, Request([], np.zeros((1, 1)), goals=[Goal(100)]), 400, 4e7, jobs)
    assert "R-hat" in told[-1].detail
    assert (told[-1].seconds_left is not None) == foreseen
