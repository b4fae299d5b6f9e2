"""Compiled programs, kept from one command to the next in JAX's persistent cache.

JAX's own size limit needs another package, waits on a lock, and stops all saving for good once a
command is killed between two of its writes. So the folder is trimmed here.
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MAX_BYTES = 256 * 2**20

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


@contextlib.contextmanager
def keeping_programs(is_wanted: bool = True) -> Iterator[None]:
    """Within this, JAX reuses and keeps what it compiles. A fault of the cache only costs time."""
    import jax

    setting = os.environ.get("JAXHCP_CACHE", "")
    if not is_wanted or setting.lower() in ("off", "0", "no", "false"):
        with _configured(jax_enable_compilation_cache=False):
            yield
    # A cache that the user has set up for JAX is theirs to manage.
    elif jax.config.values["jax_compilation_cache_dir"] or not (folder := _folder(setting)):
        yield
    else:
        with (
            _configured(
                jax_compilation_cache_dir=str(folder),
                jax_persistent_cache_min_compile_time_secs=0,
                jax_persistent_cache_enable_xla_caches="none",  # they would escape the limit
            ),
            _tending(folder),
        ):
            yield


def _folder(setting: str) -> Path | None:
    """None if there is none that this user alone can write: its files are run as code."""
    try:
        folder = Path(setting).expanduser().absolute() if setting else _user_caches() / "jaxhcp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o002)
    return None if is_shared else folder


def _user_caches() -> Path:
    named = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _tending(folder: Path) -> Iterator[None]:
    """Remove the entries that JAX warns of, since it never replaces one. Trim at the end."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (complaint := _COMPLAINT.match(str(message))):
            return show(message, *details, **named)
        # The warning names the function, and not which of its programs is damaged.
        with contextlib.suppress(OSError):
            for entry in _entries(folder):
                if entry.name.startswith(f"{complaint[2]}-"):
                    entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = remove_or_show
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                _trim(folder)


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]


def _trim(folder: Path) -> None:
    """Keep the entries that were last used, as far as they fit the limit."""
    entries = {path: path.stat() for path in _entries(folder)}
    room = MAX_BYTES
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        if entries[path].st_size > room:
            path.unlink(missing_ok=True)
        else:
            room -= entries[path].st_size
