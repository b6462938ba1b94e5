"""Checks of the options that users pass."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bayes_misalign.core.errors import InputError, first_few

P = ParamSpec("P")
R = TypeVar("R")
Seed = int | np.integer | np.random.Generator | None


def suggestion(name: object, known: Iterable[object]) -> str:
    """Name the closest known names, or else list them."""
    names = {str(item).lower(): repr(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=3)
    if close:
        return f"Did you mean {' or '.join(names[item] for item in close)}?"
    return f"Choose from {first_few(names.values(), 15)}."


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"Unknown {option} {value!r}. {suggestion(value, allowed)}")


def check_count(option: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(option: str, value: Any) -> float:
    """Refuse anything but a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def check_level(level: Any) -> float:
    """Refuse an interval level outside (0, 1)."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def resolve_seed(random_seed: Seed) -> int:
    """Turn any seed into the integer that is recorded with a result and reproduces it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return check_count("random_seed", random_seed, 0)


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the closest names."""
    known = [
        name
        for name, item in inspect.signature(function).parameters.items()
        if name != "self" and item.kind != item.VAR_POSITIONAL
    ]

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            check_choice("option", name, known)
        return function(*args, **kwargs)

    return wrapper
