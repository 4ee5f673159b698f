"""Explain the errors that habits from SciPy and NumPy raise while a model is traced."""

import inspect
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from .._errors import InputError
from .._types import Equation

_LIBRARIES = tuple(str(Path(x).parent) for x in (jax.__file__, np.__file__, Path(__file__).parent))
_ORDER = (
    "The arguments are (t, y, p), in that order: t is one number, and y and p are read by name, "
    "as in y.S and p.beta."
)
_TRACEABLE = (
    "Use jax.numpy in place of numpy or math, and jnp.where, jnp.minimum or jnp.maximum in place "
    "of if, min or max."
)
_FILLING = (
    "A NumPy array cannot hold traced values, and a JAX array cannot be changed in place. Collect "
    "the values in a list or a dict, or write x = x.at[i].set(value) on a jnp array."
)
_WHOLE_NUMBER = (
    "A parameter cannot count stages, size an array or index a list, since those shape the model. "
    "Use a plain Python number, and build one model for each count. To look a value up, index a "
    "jnp.array with x.astype(int)."
)
_OF_SHAPES = ("incompatible shapes", "contracting dimensions", "cannot reshape")
_AXES = (
    "Axes are in the order of an array's dims, and are matched from the last: x[:, None] adds one."
)
_BY_POSITION = (
    "Inside a model an array is indexed by position, not by label: write y.I[places.index('north')]"
    ", with the list of labels that you gave in dims=."
)
_SCIPY = "For a SciPy interpolator use jnp.interp or dj.series."


def check_arguments(name: str, function: Callable[..., object]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some callables have none
        return
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise InputError(
            f"The function of {name} takes {signature}, but is called with three arguments. "
            f"{_ORDER} Declare the parameters in params=."
        ) from None


@contextmanager
def explained_errors(name: str, *, has_dims: bool) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        remedy = _remedy(error, has_dims)
        if remedy is None:
            raise
        raise InputError(f"JAX cannot trace {name}{_place(error)}. {remedy}") from error


def _remedy(error: BaseException, has_dims: bool) -> str | None:
    text = str(error).partition("\n")[0]
    if any(words in text.lower() for words in _OF_SHAPES):
        return f"{text.rstrip('.')}. {_AXES}"
    if "setting an array element" in text or "immutable" in text:
        return _FILLING
    if isinstance(error, jax.errors.TracerIntegerConversionError) or any(
        words in text
        for words in (
            "Shapes must be",
            "must have integer",
            "must be integers",
            "Only integer scalar",
        )
    ):
        return _WHOLE_NUMBER
    if isinstance(error, jax.errors.ConcretizationTypeError):
        counts = "`int`" in str(error) or "arange" in str(error) or "linspace" in str(error)
        return _WHOLE_NUMBER if counts else _TRACEABLE
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return f"{_TRACEABLE} {_SCIPY}"
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return _TRACEABLE
    if "Tracer" in text and "unhashable" in text:
        return _WHOLE_NUMBER
    is_array_method = isinstance(error, AttributeError) and (
        "Tracer" in text or "ShapedArray" in text
    )
    if "string indexing" in text or (is_array_method and re.search(r"\b(i?sel|i?loc)\b", text)):
        return _BY_POSITION if has_dims else _ORDER
    mistaken_for_state = ("iteration over a 0-d", "0-dimensional", "len() of unsized")
    if "Namespace" in text or is_array_method or any(words in text for words in mistaken_for_state):
        return _ORDER
    return None


def is_users_file(path: str) -> bool:
    return not path.startswith(_LIBRARIES) and "site-packages" not in path


def _place(error: BaseException) -> str:
    frames = [(x.f_code.co_filename, line) for x, line in traceback.walk_tb(error.__traceback__)]
    own = [f" at line {line} of {Path(x).name}" for x, line in frames[1:] if is_users_file(x)]
    return own[-1] if own else ""


def place_of(equation: Equation) -> str:
    """Such as " at line 3 of model.py", if it was made by the user's own code."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    own = next((frame for frame in frames if is_users_file(frame.file_name)), None)
    return f" at line {own.line_num} of {Path(own.file_name).name}" if own else ""
