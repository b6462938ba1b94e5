"""`bayes-misalign fit`."""

import re
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer
from typer import Argument, Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import METHODS, Analysis, check_folder, say
from bayes_misalign.cli.inputs import gather_fields, read_input
from bayes_misalign.cli.plan import make_plan, parse_number

Pair = tuple[str, str] | None


def fit(
    outcomes: Annotated[Path, Argument(help="Table of outcomes: CSV, Excel, Stata or Parquet.")],
    stations: Annotated[
        list[Path], Argument(help="Table of stations, or a saved field (.nc); one for each --field.")
    ],
    formula: Annotated[
        str, Option(help='Such as "height ~ rain:sex + sex | district"; several outcomes: "a + b ~ ...".')
    ],
    field: Annotated[
        list[str] | None, Option(help='Such as "rain ~ 1"; repeat it for several covariates.')
    ] = None,
    lonlat: Annotated[Pair, Option(metavar="LON LAT", help="Coordinate columns, in degrees.")] = None,
    xy: Annotated[Pair, Option(metavar="X Y", help="Coordinate columns, projected.")] = None,
    period: Annotated[str | None, Option(help="Column of periods.")] = None,
    method: Annotated[list[str] | None, Option(help=f"One of {', '.join(METHODS)}; may be repeated.")] = None,
    seed: Annotated[int | None, Option(min=0, help="Random seed.")] = None,
    out: Annotated[Path | None, Option(help="Folder for the tables, draws and report.")] = None,
    level: Annotated[float, Option(help="Level of the intervals.")] = 0.95,
    weights: Annotated[str | None, Option(help="Column of survey weights.")] = None,
    covariance: Annotated[str, Option(help="exponential, gaussian, matern or spherical.")] = "exponential",
    nu: Annotated[float | None, Option(help="Matern smoothness; estimated if left out.")] = None,
    nugget: Annotated[str, Option(help="auto, yes or no.")] = "auto",
    field_method: Annotated[str, Option(help="reml, ml, variogram or covariogram.")] = "reml",
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a covariance parameter.")
    ] = None,
    anisotropy: Annotated[bool, Option("--anisotropy", help="Estimate geometric anisotropy.")] = False,
    per_period: Annotated[bool, Option("--per-period", help="Fit the covariance to each period.")] = False,
    replicates: Annotated[bool, Option("--replicates", help="Readings at one place are replicates.")] = False,
    approximation: Annotated[str, Option(help="auto, exact or vecchia.")] = "auto",
    log_anomaly: Annotated[
        bool, Option("--log-anomaly", help="Use the log of each reading over its gauge's mean.")
    ] = False,
    station: Annotated[
        str | None, Option(help="Column of gauge ids for --log-anomaly; by default the place.")
    ] = None,
    min_periods: Annotated[int, Option(help="Fewest readings of a gauge for --log-anomaly.")] = 2,
    se: Annotated[str | None, Option(help="field, naive, robust, cluster or conley.")] = None,
    field_errors: Annotated[str | None, Option(help="Form of field errors: auto, model or periods.")] = None,
    cluster: Annotated[
        str | None, Option(help="Column of clusters, for the bootstrap and --se or --errors cluster.")
    ] = None,
    conley_cutoff: Annotated[float | None, Option(help="Distance for --se conley.")] = None,
    neighbors: Annotated[int | None, Option(help="Stations averaged by nearest and idw.")] = None,
    errors: Annotated[str | None, Option(help="Error model: independent, cluster or spatial.")] = None,
    moments: Annotated[str | None, Option(help="kriging or lags.")] = None,
    moment_form: Annotated[str | None, Option(help="covariance or variogram.")] = None,
    moment_weights: Annotated[str | None, Option(help="efficient, diagonal or identity.")] = None,
    moment_covariance: Annotated[str | None, Option(help="auto, exact, simulated or limit.")] = None,
    lag_bins: Annotated[int | None, Option(help="Distance classes of the moments.")] = None,
    lag_cutoff: Annotated[float | None, Option(help="Largest lag of the moments.")] = None,
    directions: Annotated[int | None, Option(help="Sectors in each distance class.")] = None,
    xi: Annotated[str | None, Option(help="ABC tolerance: calibrated, or a number such as 0.1.")] = None,
    proposal: Annotated[str | None, Option(help="default or bootstrap.")] = None,
    draws: Annotated[int | None, Option(help="Bootstrap draws, and draws of each chain.")] = None,
    chains: Annotated[int | None, Option(help="Chains of each sampler.")] = None,
    jobs: Annotated[int | None, Option(min=1, help="Processes; the results do not depend on it.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler for the bootstrap.")] = None,
    outcome_coords: Annotated[
        Pair, Option(metavar="A B", help="The outcomes' coordinate columns, if named otherwise.")
    ] = None,
    outcome_period: Annotated[
        str | None, Option(help="The outcomes' period column, if named otherwise.")
    ] = None,
    missing: Annotated[
        list[str] | None, Option(help="A code for missing values, or none; may be repeated.")
    ] = None,
    encoding: Annotated[str | None, Option(help="Encoding of text files; detected if left out.")] = None,
    separator: Annotated[str | None, Option(help="Separator of text files; detected if left out.")] = None,
    decimal: Annotated[str | None, Option(help="Decimal mark, . or ,; detected if left out.")] = None,
    outcome_sheet: Annotated[str | None, Option(help="Worksheet of the outcomes.")] = None,
    station_sheet: Annotated[str | None, Option(help="Worksheet of the stations.")] = None,
) -> None:
    """Regress an outcome on a covariate measured elsewhere."""
    flags = SimpleNamespace(**locals())
    from bayes_misalign.core.options import check_level, resolve_seed

    flags.seed, flags.missing = resolve_seed(seed), _missing_codes(missing)
    plan = make_plan(flags)
    check_level(level)
    table = read_input(outcomes, flags, outcome_sheet)
    fields = gather_fields(flags)
    kind = "lonlat" if lonlat or (not xy and fields[0].stations.coordinates.geographic) else "xy"
    names = {kind: outcome_coords or lonlat or xy}
    studies = bm.Study.for_outcomes(
        formula,
        table,
        fields,
        period=outcome_period or period,
        weights=weights,
        missing=flags.missing,
        **names,
    )
    if out is not None:
        check_folder(out)
    for fitted in fields:
        say("\n".join(repr(fitted).splitlines()[:2]))
    for note in dict.fromkeys(text for study in studies.values() for text in study.notes):
        say(f"note: {note}")
    if seed is None and any("random_seed" in options for _, options in plan.values()):
        say(f"note: To repeat this run, give --seed {flags.seed}.")

    statuses = []
    for study, folder in zip(studies.values(), _folders(out, list(studies)), strict=True):
        analysis = Analysis(study, folder, level)
        try:
            analysis.run(plan)
        except KeyboardInterrupt:
            analysis.show()
            say(
                "Interrupted."
                + (" The methods that finished are saved; report.html was not updated." if out else "")
            )
            raise typer.Exit(130) from None
        analysis.show()
        analysis.finish()
        statuses.append(analysis.status)
    raise typer.Exit(statuses[0] if len(set(statuses)) == 1 else 1)


def _missing_codes(given: Sequence[str] | None) -> list[float] | None:
    return [parse_number("--missing", code) for code in given if code != "none"] if given else None


def _folders(out: Path | None, outcomes: list[str]) -> list[Path | None]:
    """Several outcomes each get a folder of their own."""
    if out is None or len(outcomes) == 1:
        return [out] * len(outcomes)
    names = [re.sub(r"\W+", "_", outcome).strip("_") for outcome in outcomes]
    return [
        out / (name if name and [n.lower() for n in names].count(name.lower()) == 1 else f"{name}_{i + 1}")
        for i, name in enumerate(names)
    ]
