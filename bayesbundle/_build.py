"""The step of setuptools that compiles the kernels, so that the first fit need not."""

import subprocess
import sys
from pathlib import Path

from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        root = Path("." if self.editable_mode else self.build_lib).resolve()
        for stale in root.glob("bayesbundle/kernels-*.zip"):
            stale.unlink()
        command = [sys.executable, "-B", "-m", "bayesbundle._compile", "bayesbundle"]
        if subprocess.run(command, cwd=root).returncode:
            self.warn("the kernels did not compile. The first fit will try again.")
