"""`bayes-misalign fit`."""

import re
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import DEFAULT_METHODS, METHODS, Analysis, check_folder, say
from bayes_misalign.core.errors import InputError

Pair = tuple[str, str] | None
_WITH_SE = ("nearest", "idw", "iv", "krige")
_ON_MOMENTS = ("min-distance", "abc", "quasi-posterior")
_WITH_CHAINS = ("abc", "quasi-posterior", "posterior")
# Each flag's keyword in the library, and the methods that take it.
_ROUTES = {
    "se": ("se", _WITH_SE),
    "field_errors": ("form", ("krige", "gls")),
    "conley_cutoff": ("cutoff", _WITH_SE),
    "neighbors": ("k", ("nearest", "idw")),
    "errors": ("errors", (*_ON_MOMENTS, "gls", "posterior")),
    "moments": ("moments", _ON_MOMENTS),
    "moment_form": ("form", _ON_MOMENTS),
    "moment_weights": ("weights", _ON_MOMENTS),
    "moment_covariance": ("covariance", _ON_MOMENTS),
    "lag_bins": ("bins", _ON_MOMENTS),
    "lag_cutoff": ("cutoff", _ON_MOMENTS),
    "directions": ("directions", _ON_MOMENTS),
    "xi": ("xi", ("abc",)),
    "proposal": ("proposal", ("abc", "quasi-posterior")),
    "draws": ("draws", ("bootstrap", *_WITH_CHAINS)),
    "chains": ("chains", _WITH_CHAINS),
    "jobs": ("cores", ("bootstrap", *_WITH_CHAINS)),
    "scheduler": ("scheduler", ("bootstrap",)),
}
_CHOICES = {
    "nugget": ["auto", "yes", "no"],
    "se": ["field", "naive", "robust", "cluster", "conley"],
    "field_errors": ["auto", "model", "periods"],
    "errors": ["independent", "cluster", "spatial"],
    "moments": ["kriging", "lags"],
    "moment_form": ["covariance", "variogram"],
    "moment_weights": ["efficient", "diagonal", "identity"],
    "moment_covariance": ["auto", "exact", "simulated", "limit"],
    "proposal": ["default", "bootstrap"],
}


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
    plan = _plan(flags)
    check_level(level)
    table = _read(outcomes, flags, outcome_sheet)
    fields = _fields(flags)
    names = {"lonlat" if fields[0].stations.coordinates.geographic else "xy": outcome_coords}
    studies = bm.Study.for_outcomes(
        formula, table, fields, period=outcome_period, weights=weights, missing=flags.missing, **names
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


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def _missing_codes(given: Sequence[str] | None) -> list[float] | None:
    return [_number("--missing", code) for code in given if code != "none"] if given else None


def _plan(flags: SimpleNamespace) -> dict[str, tuple[str, dict[str, Any]]]:
    """Hand each flag to the methods that take it, and refuse one that none would."""
    from bayes_misalign.core.options import check_choice

    for name in flags.method or ():
        check_choice("method", name, METHODS)
    # Only two of the default methods take several covariates.
    default = (
        DEFAULT_METHODS if max(len(flags.field or ()), len(flags.stations)) == 1 else DEFAULT_METHODS[:2]
    )
    options: dict[str, dict[str, Any]] = {name: {} for name in flags.method or default}
    if flags.xi not in (None, "calibrated"):
        flags.xi = _number("--xi", flags.xi)
    for flag, (keyword, takers) in _ROUTES.items():
        if (value := getattr(flags, flag)) is not None:
            if not set(takers) & set(options) and flag != "jobs":
                raise InputError(f"--{flag.replace('_', '-')} applies only to --method {', '.join(takers)}.")
            for name in set(takers) & set(options):
                options[name][keyword] = value
    for flag, choices in _CHOICES.items():
        if getattr(flags, flag) is not None:
            check_choice(f"--{flag.replace('_', '-')}", getattr(flags, flag), choices)
    for name, own in options.items():
        if name != "krige" and own.get("se") == "field":
            del own["se"]
        if flags.cluster and (
            name == "bootstrap"
            or "cluster" in (own.get("se"), own.get("errors"))
            or (name == "krige" and own.get("se", "field") == "field")
        ):
            own["cluster"] = flags.cluster
        own |= {"random_seed": flags.seed} if name in ("bootstrap", *_WITH_CHAINS) else {}
        own |= {"level": flags.level} if name == "abc" else {}
    if flags.cluster and not any("cluster" in own for own in options.values()):
        raise InputError("--cluster needs --se cluster, --errors cluster, or the bootstrap.")
    if not flags.cluster and "cluster" in (flags.se, flags.errors):
        raise InputError("Name the column of clusters in --cluster.")
    return {name: (name, own) for name, own in options.items()}


def _read(path: Path, flags: SimpleNamespace, sheet: str | None) -> Any:
    return bm.read_table(
        path, encoding=flags.encoding, separator=flags.separator, decimal=flags.decimal, sheet=sheet
    )


def _fields(flags: SimpleNamespace) -> list[Any]:
    """Load the saved fields, and fit one to each table."""
    saved, tables = (
        [p for p in flags.stations if (p.suffix.lower() == ".nc") == wanted] for wanted in (True, False)
    )
    formulas = flags.field or []
    if len(tables) == 1 and formulas:
        tables *= len(formulas)
    if len(tables) != len(formulas):
        raise InputError(
            'Give one --field, such as "rain ~ 1", for each table of stations, and none for a saved field.'
        )
    fields = []
    for path in saved:
        try:
            fields.append(bm.load(path))
        except bm.StorageError as error:
            raise InputError(str(error)) from error
        if not isinstance(fields[-1], bm.Field):
            raise InputError(f"{path} holds an estimate, not a field.")
        for text in fields[-1].warnings:
            say(f"warning: {text}")
    return fields + [_fit_field(formula, path, flags) for formula, path in zip(formulas, tables, strict=True)]


def _fit_field(formula: str, path: Path, flags: SimpleNamespace) -> Any:
    from bayes_misalign.data.formula import parse_formula, variables_of

    table, missing = _read(path, flags, flags.station_sheet), flags.missing
    if flags.log_anomaly:
        left = parse_formula(formula).left[0]
        if variables_of(left) != [left.expr] or flags.period is None or not (flags.lonlat or flags.xy):
            raise InputError(
                '--log-anomaly needs --period, coordinates, and a plain column in --field, such as "rain ~ 1".'
            )
        options = {"station": flags.station or flags.lonlat or flags.xy, "min_periods": flags.min_periods}
        table = bm.log_anomaly(table, left.expr, name=left.expr, missing=missing, **options)
        table.attrs["notes"].append(f"{left.expr} is the log of each reading over its gauge's mean.")
    fixed = {
        name: _number("--fix", value) for name, _, value in (item.partition("=") for item in flags.fix or ())
    }
    shared = (
        "lonlat",
        "xy",
        "period",
        "covariance",
        "nu",
        "anisotropy",
        "per_period",
        "replicates",
        "approximation",
    )
    return bm.fit_field(
        formula,
        table,
        nugget={"auto": "auto", "yes": True, "no": False}[flags.nugget],
        method=flags.field_method,
        fixed=fixed,
        missing=missing,
        **{name: getattr(flags, name) for name in shared},
    )


def _folders(out: Path | None, outcomes: list[str]) -> list[Path | None]:
    """Several outcomes each get a folder of their own."""
    if out is None or len(outcomes) == 1:
        return [out] * len(outcomes)
    names = [re.sub(r"\W+", "_", outcome).strip("_") for outcome in outcomes]
    return [
        out / (name if name and [n.lower() for n in names].count(name.lower()) == 1 else f"{name}_{i + 1}")
        for i, name in enumerate(names)
    ]
