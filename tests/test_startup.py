"""What makes the command start soon: names that load late, and programs that are kept."""

import os
import subprocess
import sys
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxhcp import _cli
from jaxhcp._cli import cache

NEW_PROCESS = """
import runpy, sys

for line in ("--help", "--version", "-v", "solve --help", "sweep --help", "paper --help"):
    sys.argv[1:] = line.split()
    try:
        runpy.run_module("jaxhcp", run_name="__main__")
    except SystemExit as end:
        assert end.code == 0, line

import jaxhcp

assert {*jaxhcp.__all__} <= {*dir(jaxhcp)} and not hasattr(jaxhcp, "absent")
assert not {"jax", "numpy"} & {*sys.modules}

import jax

settings = dict(jax.config.values)
import jaxhcp.linear


def first_use(q):
    return jaxhcp.solve(jaxhcp.LCP([[1.0]], q), solver=jaxhcp.Semismooth(), throw=False).x


assert jax.jit(first_use).eval_shape(jax.numpy.ones(1)).shape == (1,)
from jaxhcp import *

assert {*jaxhcp.__all__} <= {*globals()} and plot.contact
assert "matplotlib" not in sys.modules
assert all(jax.config.values[name] == value for name, value in settings.items())
"""


def test_help_needs_no_jax_and_names_load_on_first_use():
    root = Path(__file__).parents[1]
    command = [sys.executable, "-c", NEW_PROCESS]
    ended = subprocess.run(command, cwd=root, capture_output=True, timeout=120)
    assert ended.returncode == 0, ended.stderr.decode()


def test_the_solver_protocol_gets_its_arguments_and_sets_the_exit_code(monkeypatch):
    protocol = types.SimpleNamespace(main=lambda argv: 7 * (argv == ["stub", "-AMPL", "tol=1"]))
    monkeypatch.setitem(sys.modules, "jaxhcp._cli.ampl", protocol)
    monkeypatch.setattr(sys, "argv", ["jaxhcp", "stub", "-AMPL", "tol=1"])
    monkeypatch.setattr(_cli, "gc", types.SimpleNamespace(set_threshold=int, freeze=int))
    with pytest.raises(SystemExit, match="7"):
        _cli.main()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXHCP_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


def compile_anew(factor=2.0, is_wanted=True):
    """As a new command would, since this function is new to JAX's caches in memory."""
    with warnings.catch_warnings(record=True) as shown, cache.keeping_programs(is_wanted):
        assert jax.jit(lambda x: factor * x)(np.float64(3)).item() == 3 * factor
    assert not shown


def test_a_program_is_kept_and_reused(folder, caplog):
    settings = dict(jax.config.values)
    compile_anew()
    assert len(list(folder.iterdir())) == 1
    with jax.log_compiles():
        compile_anew()
    assert "Persistent compilation cache hit" in caplog.text
    assert jax.config.values == settings


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_the_default_folder_is_private(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXHCP_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compile_anew()
    assert any((tmp_path / "jaxhcp").iterdir())
    assert (tmp_path / "jaxhcp").stat().st_mode & 0o777 == 0o700


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    compile_anew(is_wanted=False)
    assert CliRunner().invoke(_cli.app, ["solve", "absent.npz", "--no-cache"]).exit_code == 2
    with monkeypatch.context() as patch:
        patch.setenv("JAXHCP_CACHE", "off")
        compile_anew()
    assert not any(folder.parent.iterdir())
    CliRunner().invoke(_cli.app, ["solve", "absent.npz"])
    assert folder.exists()


def test_a_folder_that_cannot_be_used_does_no_harm(folder, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("partial")
        raise OSError(28, "No space left on device")

    folder.write_text("a file in the way")
    compile_anew()
    folder.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        compile_anew()
    assert not any(folder.iterdir())
    if os.name == "posix":
        folder.chmod(0o777)
        compile_anew()
        assert not any(folder.iterdir())


def test_a_damaged_program_is_replaced(folder):
    compile_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:50])
    compile_anew()
    assert entry.stat().st_size > 50


def test_the_oldest_programs_go_at_the_size_limit(folder, monkeypatch):
    compile_anew()
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    (folder / "own-cache").write_bytes(bytes(10**5))
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * oldest.stat().st_size)
    compile_anew(3.0)
    assert oldest.exists()
    compile_anew(4.0)
    assert not oldest.exists() and len(list(folder.iterdir())) == 3
    assert (folder / "own-cache").exists()


def test_output_in_an_encoding_without_greek_letters(tmp_path):
    command = [sys.executable, "-m", "jaxhcp", "solve", str(tmp_path / "λ.npz")]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    root = Path(__file__).parents[1]
    np.savez(tmp_path / "λ.npz", M=np.eye(1), q=-np.ones(1))
    for line in (command, [*command[:3], "paper", "--help"]):
        ended = subprocess.run(line, cwd=root, env=environment, capture_output=True, timeout=120)
        assert ended.returncode == 0 and ended.stdout, ended.stderr
