"""What every format's reader shares: the size limit and the checks of an array's type."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .errors import InputError

# A NumPy array or a SciPy sparse array.
Stored = Any
Loaders = dict[str, Callable[[], Stored]]

MAX_ENTRIES = 10**8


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
    except InputError:
        raise
    except Exception:
        raise damaged(what) from None


def damaged(what: str) -> InputError:
    return InputError(f"{what} is truncated or damaged. Save or copy the file again.")
