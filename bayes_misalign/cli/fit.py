"""`bayes-misalign fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import METHODS, Analysis, files_of, in_flags, say
from bayes_misalign.cli.flags import with_shared_flags
from bayes_misalign.cli.inputs import gather_studies, outputs_for
from bayes_misalign.cli.plan import make_plan, parse_number
from bayes_misalign.cli.validate import run_halves, run_validation
from bayes_misalign.core.errors import InputError

# The tables of `fit` that follow from its first result: curves, attributable numbers and a scenario.


def pairs_of(flag: str, given: list[str] | None) -> dict[str, str]:
    """NAME=VALUE, any number of times."""
    found = {name.strip(): value for name, _, value in (item.partition("=") for item in given or ())}
    if not all(found.values()):
        raise InputError(f"{flag} takes NAME=VALUE.")
    if len(found) < len(given or ()):
        raise InputError(f"{flag} gives one name twice. Give each once.")
    return found


@dataclass(frozen=True)
class Impacts:
    """What the flags ask for."""

    references: dict[str, float]
    attributable: str | None
    changes: dict[str, str]
    by: str | None

    @classmethod
    def of(cls, flags: SimpleNamespace) -> "Impacts":
        """Read the flags, and refuse those that could not be served, before any fit."""
        given = pairs_of("--reference", flags.reference)
        references = {name: parse_number("--reference", value) for name, value in given.items()}
        if flags.attributable and flags.family not in ("poisson", "negative_binomial"):
            raise InputError("--attributable is for counts. Give --family poisson, or use --scenario.")
        if flags.by and not (flags.attributable or flags.scenario):
            raise InputError("--by goes with --attributable or --scenario.")
        return cls(references, flags.attributable, pairs_of("--scenario", flags.scenario), flags.by)

    @property
    def names(self) -> list[str]:
        """Of the tables."""
        wanted = {"response": self.references, "attributable": self.attributable, "scenario": self.changes}
        return [name for name, given in wanted.items() if given]

    def runs(self, analysis: Analysis) -> dict[str, Callable[[], Any]]:
        """What makes each table, and prints it."""
        import pandas as pd

        def make(name: str) -> Any:
            fit = next(iter(analysis.results.values()))
            scale: Any = "link" if fit.family in ("gaussian", "student_t") else "ratio"
            if name == "response":
                curves = {
                    field: fit.response(field, reference=value, lags="all", scale=scale, level=analysis.level)
                    for field, value in self.references.items()
                }
                return pd.concat(curves, names=["field", "at"]).assign(scale=scale)
            options: dict[str, Any] = {"by": self.by, "level": analysis.level}
            if name == "scenario":
                table = bm.scenario(fit, analysis.study, self.changes, scale=scale, **options)
            else:
                field = str(self.attributable)
                table = bm.attributable(
                    fit, analysis.study, field, reference=self.references.get(field), **options
                )
            print(
                f"\n{self.caption(name, table, fit)}\n{table.to_string(float_format='{:.5g}'.format)}",
                flush=True,
            )
            return table

        return {name: partial(make, name) for name in self.names}

    def caption(self, name: str, table: Any, fit: Any) -> str:
        """What the table of attributable numbers, or of the scenario, holds."""
        if name == "attributable":
            reference = table.attrs["reference"]
            return f"The {fit.outcome} attributable to {self.attributable}, against {reference:.4g}."
        what = "mean change in" if fit.family in ("gaussian", "student_t") else "ratio of the rate or odds of"
        changes = ", ".join(f"{field} became {value}" for field, value in self.changes.items())
        return f"The {what} {fit.outcome}, if {changes}."


@with_shared_flags
def fit(
    flags: SimpleNamespace,
    se: Annotated[str | None, Option(help="field, naive, quasi, robust, cluster or conley.")] = None,
    cluster: Annotated[
        list[str] | None,
        Option(help="Column of clusters, for the bootstrap, the posterior and cluster errors; two for --se."),
    ] = None,
    conley_cutoff: Annotated[float | None, Option(help="Distance for --se conley.")] = None,
    neighbors: Annotated[int | None, Option(help="Stations averaged by nearest and idw.")] = None,
    errors: Annotated[str | None, Option(help="Error model: independent, cluster or spatial.")] = None,
    moments: Annotated[str | None, Option(help="auto, kriging, lags, conditional or efficient.")] = None,
    moment_form: Annotated[str | None, Option(help="covariance or variogram.")] = None,
    moment_weights: Annotated[str | None, Option(help="efficient, diagonal, identity or blocks.")] = None,
    moment_covariance: Annotated[str | None, Option(help="auto, exact, simulated or limit.")] = None,
    lag_bins: Annotated[int | None, Option(help="Distance classes of the moments.")] = None,
    lag_cutoff: Annotated[float | None, Option(help="Largest lag of the moments.")] = None,
    cross_cutoff: Annotated[
        float | None, Option(help="Largest lag between an outcome and a reading.")
    ] = None,
    directions: Annotated[int | None, Option(help="Sectors in each distance class.")] = None,
    xi: Annotated[str | None, Option(help="ABC tolerance: calibrated, or a number such as 0.1.")] = None,
    proposal: Annotated[str | None, Option(help="default or bootstrap.")] = None,
    draws: Annotated[int | None, Option(help="Bootstrap draws, and draws of each chain.")] = None,
    chains: Annotated[int | None, Option(help="Chains of each sampler.")] = None,
    calibrate: Annotated[
        str | None, Option(help="Calibrate the terms at the gauges: auto, yes or no.")
    ] = None,
    resample: Annotated[
        str | None, Option(help="What the bootstrap resamples: auto, rows or weather.")
    ] = None,
    route: Annotated[str | None, Option(help="The posterior's model: auto, joint or effect.")] = None,
    trials: Annotated[str | None, Option(help="Trials of --family binomial: a column or a number.")] = None,
    cut: Annotated[
        bool, Option("--cut", help="Keep the outcomes from informing the field, in the posterior.")
    ] = False,
    validate: Annotated[
        int | None, Option(min=2, metavar="RUNS", help="Also validate on the gauges, with this many runs.")
    ] = None,
    halves: Annotated[
        int | None,
        Option(
            min=2, metavar="[SPLITS]", help="Also fit random halves of the periods; 100 splits by default."
        ),
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(metavar="FIELD=VALUE", help="Also tabulate a field's curve, from this value."),
    ] = None,
    attributable: Annotated[
        str | None, Option(metavar="FIELD", help="Also give the counts attributable to a field.")
    ] = None,
    scenario: Annotated[
        list[str] | None,
        Option(metavar="FIELD=VALUE", help='Also give the mean change under "heat=heat + 2".'),
    ] = None,
    by: Annotated[str | None, Option(help="Column that splits --attributable and --scenario.")] = None,
    label: Annotated[
        list[str] | None, Option(metavar="NAME=LABEL", help="What the paper's table prints for a name.")
    ] = None,
    stars: Annotated[bool, Option("--stars", help="Put stars in the paper's table.")] = False,
    method: Annotated[list[str] | None, Option(help=f"One of {', '.join(METHODS)}; may be repeated.")] = None,
) -> None:
    """Regress an outcome on a covariate measured elsewhere."""
    from bayes_misalign.core.options import check_level, resolve_seed

    out = flags.out
    level = check_level(flags.level)
    seed = flags.seed
    flags.seed = resolve_seed(seed)
    make_plan(flags)
    impacts = Impacts.of(flags)
    table_options = {"labels": pairs_of("--label", label), "stars": stars}
    studies = gather_studies(flags)
    first = next(iter(studies.values()))
    plan = make_plan(flags, first)
    fields = first.fields
    checks = impacts.names + ["halves"] * bool(halves) + ["validation"] * bool(validate)
    outputs = outputs_for(flags, studies, files_of(plan, len(fields), checks))
    for fitted in fields:
        say("\n".join(repr(fitted).splitlines()[:2]))
    for note in dict.fromkeys(text for study in studies.values() for text in study.notes):
        say(f"note: {in_flags(note)}")
    if seed is None and (halves or validate or any("random_seed" in own for _, own in plan.values())):
        say(f"note: To repeat this run, give --seed {flags.seed}.")

    statuses = []
    for study, output in zip(studies.values(), outputs, strict=True):
        analysis = Analysis(study, output, level)
        try:
            analysis.run(plan)
        except KeyboardInterrupt:
            analysis.show()
            say(
                "Interrupted."
                + " The methods that finished are saved; report.html was not updated." * bool(out)
            )
            raise typer.Exit(130) from None
        analysis.show()
        runs = impacts.runs(analysis) | {
            "halves": partial(run_halves, analysis, plan, flags),
            "validation": partial(run_validation, study, flags, output, validate),
        }
        tables = {}
        try:
            for name in checks:
                tables[name] = analysis.check(name, runs[name])
        finally:
            shown = {
                impacts.caption(name, table, next(iter(analysis.results.values()))): table
                for name in ("attributable", "scenario")
                if (table := tables.get(name)) is not None
            }
            analysis.finish(
                table_options,
                references=impacts.references if tables.get("response") is not None else None,
                impacts=shown,
                halves=tables.get("halves"),
                validation=tables.get("validation"),
            )
        statuses.append(analysis.status)
    raise typer.Exit(statuses[0] if len(set(statuses)) == 1 else 1)
