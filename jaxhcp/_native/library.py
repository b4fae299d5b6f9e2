"""Finding the compiled kernels. `jaxhcp --version` reads this, so it does not import JAX."""

import ctypes
import functools
import os
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

REMEDY = "Install a C++17 compiler (GCC or Clang), and then reinstall jaxhcp with --no-cache-dir."


class Library(NamedTuple):
    handle: ctypes.CDLL
    instruction_set: str


def is_switched_off() -> bool:
    return os.environ.get("JAXHCP_NATIVE", "").strip().lower() in ("0", "off", "false", "no")


@functools.cache
def load() -> Library | str:
    """The fastest build that this processor can run, or the reason why there is none."""
    # The builds have a folder of their own, so that a checkout finds them beside any install.
    spec = PathFinder.find_spec("_jaxhcp_kernels")
    folders = (spec and spec.submodule_search_locations) or []
    builds = {
        path.stem: str(path) for folder in [*folders][:1] for path in Path(folder).glob("*.so")
    }
    if "generic" not in builds:
        return "they were not built when jaxhcp was installed"
    try:
        ask = ctypes.CDLL(builds["generic"]).jaxhcp_instruction_set
        ask.restype = ctypes.c_char_p
        name = ask().decode()
        name = name if name in builds else "generic"
        return Library(ctypes.CDLL(builds[name]), name)
    except (OSError, AttributeError) as error:
        return f"they could not be loaded ({error})"


def describe() -> str:
    if is_switched_off():
        return "CPU kernels: off, by JAXHCP_NATIVE. Everything runs in JAX."
    library = load()
    if isinstance(library, str):
        return f"CPU kernels: none, because {library}. Everything runs in JAX. {REMEDY}"
    return f"CPU kernels: native ({library.instruction_set})"
