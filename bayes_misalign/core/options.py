"""Checks of the options that users pass."""

import difflib
import functools
import inspect
import numbers
import types
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from bayes_misalign.core.errors import CallError, InputError, first_few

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
    if not isinstance(value, Hashable) or value not in allowed:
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


def finite_numbers(option: str, value: Any) -> np.ndarray:
    """Refuse anything but one or more finite numbers."""
    values = np.ravel(value)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise InputError(f"{option} must be finite numbers, not {value!r}.")
    return values.astype(float)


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


def _expected_classes(function: Callable[..., Any]) -> dict[str, type]:
    """The parameters that must be one of our own classes, or a mapping."""
    found = {}
    for name, item in inspect.signature(function).parameters.items():
        kind = item.annotation
        if item.kind in (item.VAR_POSITIONAL, item.VAR_KEYWORD):
            continue
        if isinstance(kind, type) and kind.__module__.startswith("bayes_misalign"):
            found[name] = kind
        elif "Mapping" in str(kind) and not any(
            other in str(kind) for other in ("Sequence", "float | ", "str | ")
        ):
            found[name] = Mapping
    return found


def choices_of(annotation: Any) -> list[Any]:
    """The values that an annotation allows, if it lists them all; else none."""
    if typing.get_origin(annotation) is Literal:
        return list(typing.get_args(annotation))
    if typing.get_origin(annotation) not in (typing.Union, types.UnionType):
        return []
    known: dict[Any, list[Any]] = {bool: [True, False], type(None): [None]}
    parts = [known.get(part) or choices_of(part) for part in typing.get_args(annotation)]
    return [choice for part in parts for choice in part] if all(parts) else []


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword or choice with the closest names, and a wrong call with what was expected."""
    signature = inspect.signature(function)
    classes = _expected_classes(function)
    kinds = {name: item.kind for name, item in signature.parameters.items() if name != "self"}
    known = [name for name, kind in kinds.items() if kind != inspect.Parameter.VAR_POSITIONAL]
    choices = {name: choices_of(item.annotation) for name, item in signature.parameters.items()}
    name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if inspect.Parameter.VAR_KEYWORD not in kinds.values():
            for keyword in kwargs:
                check_choice("option", keyword, known)
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise CallError(f"{name}: {error}. Options go by keyword; see help(bm.{name}).") from None
        for key in (key for key in given if choices[key]):
            check_choice(key, given[key], choices[key])
        for key, kind in classes.items():
            if (
                key in given
                and not isinstance(given[key], kind)
                and given[key] is not signature.parameters[key].default
            ):
                wanted = "dict" if kind is Mapping else kind.__name__
                raise CallError(f"{name} needs a {wanted} as {key}, not a {type(given[key]).__name__}.")
        return function(*args, **kwargs)

    return wrapper
