"""The step of setuptools that compiles the kernels, so that the first fit need not."""

import os
import subprocess
import sys
from pathlib import Path

from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        root = Path("." if self.editable_mode else self.build_lib).resolve()
        command = [sys.executable, "-B", "-m", "bayesbundle.native.compile", "bayesbundle"]
        # A wheel may be copied to another processor, so it gets the baseline's kernels too.
        variants = [{}] if self.editable_mode else [{}, {"BAYESBUNDLE_BASELINE": "1"}]
        names = ""
        for variables in variants:
            environment = os.environ | variables
            done = subprocess.run(
                command, cwd=root, stdout=subprocess.PIPE, text=True, env=environment
            )
            names += done.stdout
            if done.returncode:
                self.warn("the kernels did not compile. The first fit will try again.")
        for path in root.glob("bayesbundle/kernels-*.zip"):
            if path.name not in names:
                path.unlink()
