"""Faults in a file, each told in one line."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A fault in what the user gave. The message names the cause and the remedy."""


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Put a file's name before the input and system errors raised within."""
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{subject}: ")
        raise InputError(f"{subject}: {cause}") from None
    except MemoryError:
        raise InputError(f"{subject}: memory ran out. Check the sizes that it declares.") from None
    except OSError as error:
        cause = error.strerror or str(error)
        raise InputError(f"{subject}: {cause}. Check the path and its permissions.") from None
