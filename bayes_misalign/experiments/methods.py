"""The estimators by their names on the command line, and what each can take."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import bayes_misalign as bm
from bayes_misalign.core.errors import InputError


@dataclass(frozen=True)
class Estimator:
    """A public function by name; whether it needs one field as it is, at points; and its families."""

    name: str
    plain_only: bool = False
    families: tuple[str, ...] = ("gaussian",)

    @property
    def function(self) -> Callable[..., Any]:
        """The function, imported on first use."""
        return getattr(bm, self.name)

    def takes(self, option: str) -> bool:
        """Whether the function names this option."""
        return option in inspect.signature(self.function).parameters

    def refusal(self, study: Any, family: str) -> str | None:
        """Why it cannot fit a study, if it cannot."""
        if family not in self.families:
            return f"takes no family={family!r}"
        return study.obstacle if self.plain_only else None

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
    "quasi-posterior": Estimator("sample_quasi_posterior", families=_LINKS),
    "posterior": Estimator("sample_posterior", True, (*_LINKS, "negative_binomial", "student_t", "binomial")),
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
    """A row for one of `METHODS`. The two cheap samplers run short chains in NumPy."""
    short = estimator in ("abc", "quasi-posterior")
    options = ({"engine": "batch", "draws": 1000, "chains": 2} if short else {}) | options
    options |= {"level": level} if estimator == "abc" else {}
    return Method(
        name, _Call(METHODS[estimator], options), first_stage, short or estimator == "posterior", short, level
    )
