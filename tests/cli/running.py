"""Running the command line in this process, which spares each test the imports."""

import contextlib
import io
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest

from bayesbundle.cli import main


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["bayesbundle", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return SimpleNamespace(status=ended.value.code, out=out.getvalue(), err=err.getvalue())
