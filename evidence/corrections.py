"""The moment methods with all of their corrections, and with each left out."""

import contextlib
import weakref
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from bayes_misalign.methods.moments import corrections, distance as chain
from bayes_misalign.replication.catalogue import experiment
from bayes_misalign.validation.methods import Method, method
from bayes_misalign.validation.runner import Design

# What stands in for each correction when it is left out.
WITHOUT: dict[str, tuple[Any, str, Any]] = {
    "anchor": (corrections, "Anchor", lambda *_: None),
    "steady": (corrections, "Steady", lambda *_: None),
    "null": (corrections.NullImposed, "of", lambda *_: None),
    "kappa": (corrections, "kappa", lambda observed, _: np.ones(len(observed))),
    "stretch": (corrections, "stretch", lambda fit: np.ones(len(fit.study.terms))),
    "realised": (corrections, "realised", lambda expected, _: np.ones(len(expected))),
    "ridge": (corrections, "ridge", lambda _: []),
}


@dataclass
class Shared:
    """A study's last variant, and its algebra: most of the work, which no correction touches."""

    left_out: str | None = None
    algebra: object = None


_SHARED: weakref.WeakKeyDictionary[Any, Shared] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Ablated:
    """A method without one correction."""

    method: Method
    left_out: str | None

    def __call__(self, study: Any, seed: int) -> Any:
        shared = _SHARED.setdefault(study, Shared())
        if shared.left_out != self.left_out:
            study.cache.clear()
        shared.left_out = self.left_out
        build = chain.MomentAlgebra

        def shared_algebra(*parts: Any) -> Any:
            shared.algebra = shared.algebra or build(*parts)
            return shared.algebra

        change = patch.object(*WITHOUT[self.left_out]) if self.left_out else contextlib.nullcontext()
        with change, patch.object(chain, "MomentAlgebra", shared_algebra):
            return self.method.run(study, seed)


def variant(estimator: str, left_out: str | None) -> Method:
    """An estimator under a name such as "abc, no anchor", or "abc, all"."""
    plain = method(f"{estimator}, {f'no {left_out}' if left_out else 'all'}", estimator)
    return replace(plain, run=Ablated(plain, left_out))


def designs(data: Path) -> list[Design]:
    """The simulated and the planted designs, each with every variant."""
    variants = [variant(name, left_out) for left_out in (None, *WITHOUT) for name in ("min-distance", "abc")]
    known = [*experiment("coverage", None), *experiment("panels", data)]
    return [replace(design, methods=variants) for design in known]


def false_rejections(left_out: str | None, runs: int = 200) -> float:
    """How often Hansen's test rejects a right model at 5%, on irregular sites with spatial errors."""
    design = next(own for own in experiment("coverage", None) if own.name == "irregular, spatial")
    fit = variant("min-distance", left_out).run
    samples: list[Any] = [design.draw(np.random.default_rng([1, run])) for run in range(runs)]
    tests = [fit(sample.study(), 0).diagnostics["overidentification"] for sample in samples]
    return float(np.mean([test["p_value"] < 0.05 for test in tests]))
