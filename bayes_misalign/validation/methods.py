"""The estimators by their names on the command line, and what each can take."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import bayes_misalign as bm
from bayes_misalign.core.errors import InputError

_WITH_INSTRUMENTS = (
    "krige_and_regress",
    "two_step_bootstrap",
    "minimum_distance",
    "sample_abc",
    "sample_quasi_posterior",
)


@dataclass(frozen=True)
class Estimator:
    """A public function by name; whether it needs one field as it is, at points; and its families.

    `fixed` holds the options that make the function this method.
    """

    name: str
    plain_only: bool = False
    families: tuple[str, ...] = ("gaussian",)
    fixed: Mapping[str, Any] = field(default_factory=dict)

    @property
    def function(self) -> Callable[..., Any]:
        """The function, imported on first use."""
        return partial(getattr(bm, self.name), **self.fixed)

    def takes(self, option: str) -> bool:
        """Whether the function names this option."""
        return option in inspect.signature(self.function).parameters

    def refusal(self, study: Any, family: str) -> str | None:
        """Why it cannot fit a study, if it cannot."""
        if family not in self.families:
            return f"takes no family={family!r}"
        if study.linear.endogenous and (self.name not in _WITH_INSTRUMENTS or self.fixed):
            return study.unfit_for_gauges
        if self.fixed.get("target") == "aligned":
            from bayes_misalign.bayesian.posterior.aligned import aligned_refusal

            return aligned_refusal(study)
        return study.restriction if self.plain_only and not study.imputation.on_panel else None

    def check(self, study: Any, family: str) -> None:
        """Refuse such a study."""
        if reason := self.refusal(study, family):
            raise InputError(
                f"{self.name} {reason}. Krig-and-regress (krige), the bootstrap and the quasi-posterior take "
                "this study."
            )


_LINKS = ("gaussian", "poisson", "bernoulli")
METHODS = {
    "nearest": Estimator("nearest_neighbor", families=_LINKS),
    "idw": Estimator("inverse_distance", families=_LINKS),
    "iv": Estimator("station_iv"),
    "product": Estimator("product_as_truth", families=_LINKS),
    "krige": Estimator("krige_and_regress", families=_LINKS),
    "gls": Estimator("krige_and_gls", True),
    "bootstrap": Estimator("two_step_bootstrap", families=_LINKS),
    "min-distance": Estimator("minimum_distance", families=_LINKS),
    "abc": Estimator("sample_abc", families=_LINKS),
    "efficient": Estimator("sample_abc", families=_LINKS, fixed={"moments": "efficient"}),
    "quasi-posterior": Estimator("sample_quasi_posterior", families=_LINKS),
    "posterior": Estimator(
        "sample_posterior", False, (*_LINKS, "negative_binomial", "student_t", "binomial")
    ),
    "aligned": Estimator("sample_posterior", fixed={"target": "aligned"}),
}

_SHORT_CHAINS: dict[str, dict[str, Any]] = {"sample_posterior": {"draws": 400, "chains": 2, "cores": 1}}
_SHORT_CHAINS |= dict.fromkeys(
    ("sample_abc", "sample_quasi_posterior"), {"engine": "batch", "draws": 1000, "chains": 2}
)
# Variants that the checks of a study also take by name.
_VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "krige-naive": ("krige", {"se": "naive"}),
    "krige-uncalibrated": ("krige", {"calibrate": False}),
}


@dataclass(frozen=True)
class Method:
    """A row of an experiment's table: an estimator called as ``run(study, seed)``, and its first stage."""

    name: str
    run: Callable[[Any, int], Any]
    first_stage: Any = None
    sampler: bool = False
    short_chains: bool = False
    level: float = 0.95
    # For a method too dear for all of an experiment's runs.
    most_runs: int | None = None


@dataclass(frozen=True)
class _Call:
    estimator: Estimator
    options: dict[str, Any]

    def __call__(self, study: Any, seed: int) -> Any:
        extras = {"random_seed": seed, "progressbar": False}
        if self.estimator.name == "minimum_distance":
            # Its default seed is the samplers', so that they share one minimum.
            del extras["random_seed"]
        return self.estimator.function(
            study, **self.options, **{k: v for k, v in extras.items() if self.estimator.takes(k)}
        )


def method(name: str, estimator: str, first_stage: Any = None, level: float = 0.95, **options: Any) -> Method:
    """A row for one of `METHODS`. The samplers run short chains, where they can in NumPy."""
    short = _SHORT_CHAINS.get(METHODS[estimator].name, {})
    options = short | options | ({"level": level} if METHODS[estimator].takes("level") else {})
    return Method(name, _Call(METHODS[estimator], options), first_stage, bool(short), bool(short), level)


def estimator_named(name: str) -> Estimator:
    """The estimator behind a method or one of its variants."""
    # The command's help imports this file, and should not wait for NumPy.
    from bayes_misalign.core.options import check_choice

    check_choice("method", name, [*METHODS, *_VARIANTS])
    return METHODS[_VARIANTS.get(name, (name,))[0]]


def methods_named(
    names: Sequence[str] | Mapping[str, Mapping[str, Any]], family: str, level: float
) -> list[Method]:
    """The rows for a check of a user's study. A dict gives each method's options."""
    listed = [names] if isinstance(names, str) else names
    given = names if isinstance(names, Mapping) else {name: {} for name in listed}
    if not given:
        raise InputError("Name at least one method.")
    found = []
    for name, own in given.items():
        estimator_named(name)
        estimator, options = _VARIANTS.get(name, (name, {}))
        options = options | ({} if family == "gaussian" else {"family": family}) | dict(own)
        found.append(method(name, estimator, level=level, **options))
    return found
