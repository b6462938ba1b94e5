"""What each correction of the moment methods buys: the same runs with all of them, and with each left out.

    python benchmarks/corrections.py --data FOLDER --out OUT [--runs N] [DESIGN ...]

An interrupted run goes on where it stopped.
"""

import argparse
import contextlib
import warnings
import weakref
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from bayes_misalign.methods.distance import chain
from bayes_misalign.methods.moments import corrections
from bayes_misalign.replication.catalogue import experiment
from bayes_misalign.validation.journal import Journal
from bayes_misalign.validation.methods import Method, method
from bayes_misalign.validation.runner import run_designs
from bayes_misalign.validation.summary import summarise

# What stands in for each correction when it is left out.
WITHOUT = {
    "anchor": (corrections, "Anchor", lambda *_: None),
    "steady": (corrections, "Steady", lambda *_: None),
    "null": (corrections.NullImposed, "of", lambda *_: None),
    "kappa": (corrections, "kappa", lambda observed, _: np.ones(len(observed))),
    "stretch": (corrections, "stretch", lambda variance: np.ones(len(variance.df))),
    "realised": (corrections, "realised", lambda expected, _: np.ones(len(expected))),
    "ridge": (corrections, "ridge", lambda _: []),
}
SAMPLERS_ONLY = ("steady", "null")
CROSS_SECTION = ("anchor", "steady", "null", "kappa")
PANEL = (*CROSS_SECTION, "stretch", "realised")
DESIGNS = {
    "irregular, spatial": ("coverage", CROSS_SECTION),
    "50 stations": ("coverage", CROSS_SECTION),
    "Colorado, yearly rain: one period": ("panels", CROSS_SECTION),
    "Ozone: 8 periods": ("panels", PANEL),
    "Corn belt, temperature": ("panels", (*PANEL, "ridge")),
    "Colorado, January rain": ("panels", PANEL),
}


@dataclass
class Shared:
    """A study's last variant, and its algebra: most of the work, which no correction touches."""

    left_out: str | None = None
    algebra: object = None


_SHARED = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Ablated:
    method: Method
    left_out: str | None

    def __call__(self, study, seed):
        shared = _SHARED.setdefault(study, Shared())
        if shared.left_out != self.left_out:
            study.cache.clear()
        shared.left_out = self.left_out
        build = chain.MomentAlgebra

        def shared_algebra(*parts):
            shared.algebra = shared.algebra or build(*parts)
            return shared.algebra

        change = patch.object(*WITHOUT[self.left_out]) if self.left_out else contextlib.nullcontext()
        with change, patch.object(chain, "MomentAlgebra", shared_algebra):
            return self.method.run(study, seed)


def variants(names):
    rows = []
    for left_out in (None, *names):
        for name in ("abc",) if left_out in SAMPLERS_ONLY else ("min-distance", "abc"):
            plain = method(f"{name}, {f'no {left_out}' if left_out else 'all'}", name)
            rows.append(replace(plain, run=Ablated(plain, left_out)))
    return rows


def false_rejections(design, runs):
    """How often Hansen's test rejects a right model at 5%, with kappa and without."""
    calls, rejected = [Ablated(method("", "min-distance"), left_out) for left_out in (None, "kappa")], []
    for run in range(runs):
        study = design.draw(np.random.default_rng([1, run])).study()
        rejected.append(
            [call(study, 0).diagnostics["overidentification"]["p_value"] < 0.05 for call in calls]
        )
    return np.mean(rejected, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help="; ".join(DESIGNS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    known = {d.name: d for d in (*experiment("coverage", None), *experiment("panels", given.data))}
    designs = [replace(known[name], methods=variants(DESIGNS[name][1])) for name in given.designs]
    journal = Journal(given.out, "corrections", {"seed": 1})
    table = summarise(
        run_designs(designs, journal, runs=given.runs, sampler_runs=given.runs, seed=1, jobs=given.jobs)
    )
    shown = ["design", "method", "runs", "failed", "mean", "rmse", "coverage", "median_width", "warned"]
    print(table[shown].round(3).to_string(index=False))
    rates = false_rejections(known["irregular, spatial"], given.runs)
    print("Hansen's test rejects {:.3f} of right models; without kappa, {:.3f}.".format(*rates))


if __name__ == "__main__":
    main()
