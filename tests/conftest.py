import gc
import os
from pathlib import Path

import jax
import pytest

from jaxhcp._native import kernels
from jaxhcp._native.choice import has_kernels

jax.config.update("jax_enable_x64", True)
# The suite's time goes on compiling, and its problems are too small to need optimised code.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["XLA_FLAGS"] = " ".join(
    [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    + ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects, which the collector would look through again and again.
gc.set_threshold(50_000, 20, 100)
# No command that a test runs may touch the user's compiled programs.
os.environ["JAXHCP_CACHE"] = "off"


@pytest.fixture(scope="session")
def data_folder():
    """The public problem sets, which are not part of the repository."""
    folder = os.environ.get("JAXHCP_DATA")
    if not folder:
        pytest.skip("set JAXHCP_DATA to the folder of the public problem sets")
    return Path(folder)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Programs use up the process's memory maps. Until then, later files may reuse them."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > 8000:
        jax.clear_caches()


@pytest.fixture
def with_kernels():
    """For tests of the CPU kernels, which JAXHCP_NATIVE=1 forbids to skip."""
    if os.environ.get("JAXHCP_NATIVE") == "1":
        assert kernels.register() is None
    if not has_kernels():
        pytest.skip("the CPU kernels are switched off, or were not built")
