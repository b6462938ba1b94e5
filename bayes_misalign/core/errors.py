"""Exceptions, warnings and the log that carries them into results; and the limits on size."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, SupportsFloat

# The package's exceptions and warnings, and the log that carries warnings into results.

_PACKAGE = str(Path(__file__).parents[1])


class MisalignError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MisalignError, ValueError):
    """A table, formula or option cannot be used as given."""


class CallError(InputError, TypeError):
    """A function was called with too many arguments, too few, or the wrong kind."""


class IdentificationError(InputError):
    """The data hold no information on a slope."""


class SizeLimitError(InputError):
    """The problem is larger than the method's documented limit."""


class FitError(MisalignError, RuntimeError):
    """An optimiser or a sampler failed, so there is no trustworthy result."""


class StorageError(MisalignError, OSError):
    """A file could not be written, or is not one that this release can open."""


class MisalignWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(MisalignWarning):
    """Something in the input may be a mistake."""


class InferenceWarning(MisalignWarning):
    """An estimate or its interval may not mean what it seems to."""


class ConvergenceWarning(MisalignWarning):
    """An optimiser or a sampler may not have converged."""


def warn(message: str, category: type[MisalignWarning] = InferenceWarning) -> None:
    """Warn at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@dataclass
class Log:
    """Warnings, which are also raised, and notes, which are only kept, on the way to a result."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # For a mere look at a table, which should raise nothing.
    silent: bool = False

    def warn(self, message: str, category: type[MisalignWarning] = InferenceWarning) -> None:
        """Keep a warning and raise it, once."""
        if message not in self.warnings:
            self.warnings.append(message)
            if not self.silent:
                warn(message, category)

    def unless_converged(self, converged: bool, what: str, advice: str = "") -> None:
        """Warn of an optimiser that stopped short."""
        if not converged:
            self.warn(f"{what} did not converge. {advice}".strip(), ConvergenceWarning)

    def note(self, message: str) -> None:
        """Keep a note, once."""
        if message not in self.notes:
            self.notes.append(message)

    def inherit(self, *earlier: "Log") -> "Log":
        """Take over earlier stages' entries without raising them again."""
        for log in earlier:
            self.warnings += [text for text in log.warnings if text not in self.warnings]
            self.notes += [text for text in log.notes if text not in self.notes]
        return self


def first_few(items: Iterable[object], most: int = 5) -> str:
    """List the first items for a message, and count the rest."""
    listed = list(items)
    text = ", ".join(str(item) for item in listed[:most])
    return text if len(listed) <= most else f"{text} and {len(listed) - most:,} more"


def require(module: str, extra: str, need: str) -> Any:
    """Import an optional library, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'{need} needs the "{extra}" extra: pip install ".[{extra}]" in a clone.') from error


# Size limits, each checked before the memory that it guards is allocated.

LIMITS = {
    "stations in a period": 500_000,
    "stations in a period, with exact algebra": 12_000,
    "stations in a period, for a variogram fit": 5_000,
    "fixed-effect levels outside the largest effect": 10_000,
    "cells in the matrix of controls": 500_000_000,
    "days times gauges times variables": 2_000_000_000,
    "bytes in an archive": 50_000_000_000,
    "cells in a table": 1_000_000_000,
    "periods times cells times terms": 1_000_000_000,
    "points of places times periods": 300_000_000,
    "bootstrap draws": 10_000_000,
    "moments times stations times (stations + places) in a period": 600_000_000,
    "places or stations in a period": 5_000,
    "gauges and places over all periods": 60_000,
    "controls and fixed-effect levels": 5_000,
    "rows times controls and fixed-effect levels": 500_000_000,
    "rows in a period, in a PyMC model": 5_000,
    "pairs of places within periods, in a PyMC model": 50_000_000,
    "pairs of places": 20_000_000_000,
    "rows and stations times simulations": 500_000_000,
    "draws times places": 500_000_000,
    "periods times shapes": 100_000,
    "sampler draws": 50_000_000,
}


def check_size(method: str, what: str, size: SupportsFloat, alternative: str) -> None:
    """Refuse a problem whose `what` is over its limit."""
    if float(size) > LIMITS[what]:
        raise SizeLimitError(
            f"{method} takes at most {LIMITS[what]:,} {what}; this problem has {int(float(size)):,}. "
            f"{alternative}"
        )
