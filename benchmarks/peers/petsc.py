"""Find a Python that has PETSc, and run `petsc_script.py` under it."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = Path(__file__).with_name("petsc_script.py")
MISSING = "PETSc is missing. On Debian: apt-get install python3-petsc4py python3-petsc4py-real"


@functools.cache
def find():
    """The (interpreter, environment) under which petsc4py imports, or None."""
    # Debian builds petsc4py for its own Python, which finds it only through PETSC_DIR.
    debian = sorted(Path("/usr/lib/petscdir").glob("*/*-real"), reverse=True)
    for python in filter(None, [sys.executable, shutil.which("python3", path=os.defpath)]):
        for setting in [{}, *({"PETSC_DIR": str(folder)} for folder in debian)]:
            # A second BLAS thread only spins: same times, and twice the CPU seconds.
            environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, **setting}
            probe = [python, "-c", "from petsc4py import PETSc"]
            if subprocess.run(probe, env=environment, capture_output=True).returncode == 0:
                return python, environment
    return None


def run(case, size, repeats=3, options=""):
    """Solve one of the script's cases, and return its figures with the flat arrays `x` and `w`."""
    if find() is None:
        raise ModuleNotFoundError(MISSING)
    python, environment = find()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "solution.npz"
        settings = [f"--repeats={repeats}", f"--options={options}"]
        command = [python, SCRIPT, case, str(size), output, *settings]
        process = subprocess.run(command, env=environment, capture_output=True, text=True)
        if process.returncode:
            raise RuntimeError(f"PETSc failed on case {case}:\n{process.stderr}")
        with np.load(output) as solution:
            return json.loads(process.stdout.splitlines()[-1]) | dict(solution)
