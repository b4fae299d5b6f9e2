"""Several devices and several processes. The checks themselves are in on_devices.py."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("on_devices.py")


def run_together(*argument_lists):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, *arguments], **options)
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("check", ["grid_and_gradient", "free_variables", "pytree_with_bounds"])
def test_one_problem_stays_sharded(check):
    run_together([check])


@pytest.mark.parametrize(
    "check", ["uneven_batch", "batch_on_the_inputs_mesh", "batch_raises_afterwards"]
)
def test_a_batch_spreads_over_devices(check):
    run_together([check])


def test_two_processes():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = str(listener.getsockname()[1])
    run_together(["two_processes", port, "0"], ["two_processes", port, "1"])
