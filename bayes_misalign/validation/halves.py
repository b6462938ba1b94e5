"""`split_halves`: whether intervals replicate on the study's own outcome."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, warn
from bayes_misalign.core.options import Seed, check_count, check_level, checked_keywords, resolve_seed
from bayes_misalign.core.storage import PathLike
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.regression import Family
from bayes_misalign.inference.scores import runs_of
from bayes_misalign.study.study import Study
from bayes_misalign.validation.methods import estimator_named, methods_named
from bayes_misalign.validation.runner import Design, run_designs, until_finished, warn_of_failures

_HALVES = ("first", "second")
_FEWEST_PERIODS = 4
# The splits share their data, so at a level of 95% this share of agreement is a pass.
_SLACK = 0.1
COLUMNS = ["method", "term", "splits", "failed", "agreement", "spread", "median_se", "ratio"]


@dataclass(frozen=True, eq=False)
class Split:
    """A study, and which of its rows are in the first half."""

    study: Study
    first: np.ndarray
    relative: bool = False

    @property
    def truth(self) -> dict[str, float]:
        """There is none to know."""
        return {f"{half}: {term}": 0.0 for half in _HALVES for term in self.study.terms}

    def _half(self, kept: np.ndarray) -> Study:
        rows = self.study.rows.with_log(Log()).without(~kept, "other_half", "are in the other half")
        return Study.of_rows(self.study.recipe, rows, self.study.encoding)

    def studies(self, fitter: Callable[..., Field], **options: Any) -> dict[str, Study]:
        """Both halves, on the fields as they were fitted to all periods."""
        return dict(zip(_HALVES, (self._half(self.first), self._half(~self.first)), strict=True))


class Splits:
    """Draws splits of a study's periods. A long record is split in runs, since neighbours are alike."""

    def __init__(self, study: Study) -> None:
        self.study = study
        ticks = [clock.ticks(study.rows.period) for clock in study.rows.timeline.clocks]
        usable = [own for own in ticks if len(own[0]) >= _FEWEST_PERIODS]
        if not usable:
            raise InputError(
                f"Splitting in halves needs outcomes in at least {_FEWEST_PERIODS} of a field's periods, and "
                f"this study has them in {len(ticks[0][0])}."
            )
        # The slowest field's periods stay whole.
        times, tick = usable[-1]
        self.run = runs_of(len(times))[tick]

    def __call__(self, rng: np.random.Generator) -> Split:
        count = self.run.max() + 1
        return Split(self.study, (rng.permutation(count) < count // 2)[self.run])


def _agreement(first: pd.DataFrame, second: pd.DataFrame, splits: int) -> dict[str, float]:
    gap = first["estimate"] - second["estimate"]
    # Intervals may be lopsided, so each counts with the side that faces the other estimate.
    reach = np.hypot(
        first["estimate"] - first["lower"].where(gap > 0, first["upper"]),
        second["estimate"] - second["upper"].where(gap > 0, second["lower"]),
    )
    spread = np.sqrt(np.mean(gap**2) / 2)
    median_se = np.median([first["se"], second["se"]])
    agreement = (gap.abs() <= reach).sum() / splits
    return {"agreement": agreement, "spread": spread, "median_se": median_se, "ratio": median_se / spread}


def summarise_halves(records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """One row for each design, method and term. A split that failed counts as one that disagrees."""
    rows = []
    for (design, method), group in pd.DataFrame(records).groupby(["design", "method"], sort=False):
        fitted = [own for own in group["results"] if own]
        head = {"design": design, "method": method, "splits": len(group), "failed": len(group) - len(fitted)}
        if not fitted:
            rows.append(head | {"agreement": 0.0})
            continue
        terms = len(fitted[0]) // 2
        for j in range(terms):
            first, second = (pd.DataFrame([own[at] for own in fitted]) for at in (j, terms + j))
            term = first["term"][0].partition(": ")[2]
            rows.append(head | {"term": term} | _agreement(first, second, len(group)))
    return pd.DataFrame(rows).reindex(columns=["design", *COLUMNS])


@checked_keywords
def split_halves(
    study: Study,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    splits: int = 100,
    family: Family = "gaussian",
    level: float = 0.95,
    random_seed: Seed = None,
    cores: int = 1,
    scheduler: Any = None,
    resume: PathLike | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Split the periods at random into halves, fit each, and see how often their intervals agree.

    It needs no planted slope, so it judges an interval on the real outcome. It cannot see an error that both
    halves share, such as the first stage's, for which there is `validate`. More than 50 periods are dealt
    out in 30 runs of neighbours.

    Parameters
    ----------
    study : Study
    methods : list of str or dict, optional
        Named as in `validate`; by default "krige" and, without instruments, "efficient".
        A dict gives each one's options, as in ``{"krige": {"se": "robust"}}``.
    splits : int
    family : {"gaussian", "poisson", "bernoulli"}
    level : float
    random_seed : int or Generator, optional
    cores : int
    scheduler : str or distributed.Client, optional
        Run on a Dask cluster. Neither this nor `cores` changes the result.
    resume : path, optional
        A folder in which finished runs are kept until all are done. The same call, with the same seed, goes
        on from them.
    progressbar : bool

    Returns
    -------
    DataFrame
        A row for each method and term. ``agreement`` is the share of splits in which the two estimates differ
        by less than their intervals allow; it should be near `level`, and 0.1 under it warns. ``spread`` is
        the standard deviation of a half's estimate that the splits show, ``median_se`` the one that is
        reported, and ``ratio`` the second over the first. A split that ``failed`` counts as disagreeing.
    """
    check_count("splits", splits, 2)
    seed = resolve_seed(random_seed)
    if methods is None:
        methods = ["krige"] + ["efficient"] * (study.linear.endogenous is None)
    chosen = methods_named(methods, family, check_level(level))
    for item in chosen:
        estimator_named(item.name).check(study, family)
    design = Design("halves", Splits(study), chosen)
    shared: dict[str, Any] = {"seed": seed, "jobs": cores, "scheduler": scheduler, "progressbar": progressbar}
    with until_finished(resume, "halves", study, seed, methods, family, level) as journal:
        records = run_designs([design], journal, runs=splits, sampler_runs=splits, **shared)
    warn_of_failures(records, "among the halves")
    table = summarise_halves(records)[COLUMNS]
    disagreeing = (1 - table["agreement"]) - table["failed"] / splits
    if disagreeing.max() > 1 - level + _SLACK + 1e-9:
        worst = table.loc[disagreeing.idxmax()]
        warn(
            f"By {worst['method']}, the halves' slopes of {worst['term']} agree in only "
            f"{worst['agreement']:.0%} of splits, so its interval is too short to replicate."
        )
    table.attrs = {"random_seed": seed, "level": level}
    return table
