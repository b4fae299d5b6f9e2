"""What every format's reader shares: the size limit and the checks of an array's type."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError

# A NumPy array or a SciPy sparse array.
Stored = Any

MAX_ENTRIES = 10**8


class Entry(NamedTuple):
    """A named array of a file, which is loaded only if it is needed."""

    shape: tuple[int, ...] | None  # None unless it is known to hold numbers
    load: Callable[[], Stored]

    @staticmethod
    def of(array: Stored) -> "Entry":
        return Entry(array.shape, lambda: array)

    @staticmethod
    def refusing(error: InputError) -> "Entry":
        """What cannot be read is an error only if it is needed."""

        def refuse() -> None:
            raise error

        return Entry(None, refuse)

    @property
    def is_empty(self) -> bool:
        return self.shape is not None and 0 in self.shape


# A field of a MATLAB struct is named struct.field.
Entries = dict[str, Entry]
# Python's None, or MATLAB's [].
NOTHING = Entry.of(np.zeros(0))


def check_size(name: str, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a declared size before memory is spent on it. Only sparse arrays give `entries`."""
    shape = [int(length) for length in shape]
    size = max([math.prod(shape) if entries is None else entries, *shape])
    if size > MAX_ENTRIES:
        raise InputError(
            f"{name} declares a size of {size:,}, past the limit of {MAX_ENTRIES:,} entries or "
            "rows. If that size is right, load the data in a model file: model.py:name."
        )


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        holds = {"c": "complex numbers", "S": "text", "U": "text"}.get(dtype.kind, dtype)
        raise InputError(f"{name} holds {holds}. Save it as real numbers.")


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Report damage in one way: on damaged bytes, parsers raise and warn in almost every way."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise damaged(what) from None


def damaged(what: str) -> InputError:
    return InputError(f"{what} is truncated or damaged. Save or copy the file again.")
