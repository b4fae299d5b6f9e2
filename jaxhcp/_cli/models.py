"""Problems written in Python: a name in the user's script, or a function of the gallery."""

import ast
import inspect
import sys
import types
from pathlib import Path
from typing import Any

from .._files.errors import InputError
from .._problems.base import Problem

_MODULE = "jaxhcp_model"


def read_script(script: Path, name: str) -> Any:
    """Run `script` as a module, not as a program, and return what it calls `name`."""
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(script)
    # As under `python script.py`, its neighbours can be imported.
    sys.path.insert(0, str(script.resolve().parent))
    exec(compile(script.read_bytes(), script, "exec", dont_inherit=True), vars(module))
    if name not in vars(module):
        names = [key for key, value in vars(module).items() if _may_be_model(key, value)]
        raise InputError(
            f"it defines no {name!r}. After the colon, name a problem or a function that returns "
            f"one. It has: {', '.join(names) or 'none'}."
        )
    return vars(module)[name]


def _may_be_model(key: str, value: Any) -> bool:
    is_own_function = callable(value) and getattr(value, "__module__", None) == _MODULE
    return not key.startswith("_") and (is_own_function or _unpack(value) is not None)


def build(model: Any, settings: list[str]) -> tuple[Problem, Any]:
    """The problem and the start that `model` is, or that it returns for these arguments."""
    arguments = dict(map(_argument, settings))
    if callable(model):
        signature = inspect.signature(model)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"{error}. Its arguments are ({', '.join(signature.parameters)}); give each as "
                "--set NAME=VALUE."
            ) from None
        model = model(**arguments)
    elif arguments:
        raise InputError("it is no function, so it takes no arguments. Leave out --set.")
    unpacked = _unpack(model)
    if unpacked is None:
        raise InputError(
            f"it gives a {type(model).__name__}. Name a problem, a (problem, start) pair, or a "
            "function that returns one."
        )
    return unpacked


def _unpack(model: Any) -> tuple[Problem, Any] | None:
    if isinstance(model, Problem):
        return model, None
    if isinstance(model, tuple | list) and len(model) in (2, 3) and isinstance(model[0], Problem):
        return model[0], model[1]
    return None


def _argument(setting: str) -> tuple[str, Any]:
    name, equals, text = map(str.strip, setting.partition("="))
    if not equals:
        raise InputError(f"--set takes NAME=VALUE, such as n=100, not {setting!r}.")
    try:
        return name, ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return name, text
