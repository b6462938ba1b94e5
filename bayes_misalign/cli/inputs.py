"""From the files and flags of `fit` to tables and fields."""

import contextlib
import inspect
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Output, field_file, is_same_file, outcome_folders, paths_among, say
from bayes_misalign.cli.plan import parse_number, parse_switch
from bayes_misalign.core.errors import InputError

# The flags of a field's fit. Those that are not given keep the library's defaults.
_FITTING = ["covariance", "nugget", "lasting", "field_method", "approximation", "nu", "fix", "anisotropy"]
_FITTING += ["per_period", "log_anomaly", "station_places", "station_wide", "field_bins", "field_cutoff"]
_FITTING += ["frequency", "shared_trend"]


def read_input(path: Path | None, flags: SimpleNamespace, sheet: str | None = None, wide: Any = None) -> Any:
    """Read a table's cells under the flags that describe files."""
    from bayes_misalign.data.io.reading import read_cells

    options = {"encoding": flags.encoding, "separator": flags.separator, "decimal": flags.decimal}
    options |= {"units": flags.units, "missing": missing_codes(flags.missing)}
    return path and read_cells(path, sheet=sheet, wide=wide, **options)


def _columns(names: list[str] | None) -> Any:
    return names[0] if names and len(names) == 1 else names or None


def _keys(given: list[str] | None) -> dict[str, str] | None:
    """KEY, or KEY=NAME where the places call it something else."""
    return {item.partition("=")[0]: item.rpartition("=")[2] for item in given} if given else None


def missing_codes(given: list[str] | None) -> Any:
    """CODE or COLUMN=CODE, where "none" declares that there are no codes."""
    if not given:
        return None
    codes: dict[str, list[str]] = {}
    for column, _, code in (item.rpartition("=") for item in given):
        codes.setdefault(column or "*", []).extend([code] * (code != "none"))
    return codes


def _by_grid(flag: str, given: list[str] | None, names: list[str]) -> dict[str, str]:
    """NAME=VALUE for some of the grids."""
    found = dict(item.partition("=")[::2] for item in given or ())
    for name, value in found.items():
        if not value or name not in names:
            raise InputError(f"{flag} takes NAME=VALUE, for a name of --grid ({', '.join(names) or 'none'}).")
    return found


def gather_grids(flags: SimpleNamespace) -> dict[str, Any]:
    """Open the grids, without reading their values."""
    from bayes_misalign.data.grids.files import chosen, open_variables

    files: dict[str, list[str]] = {}
    for name, _, path in (item.partition("=") for item in [*(flags.grid or ()), *(flags.grid_field or ())]):
        if not path or not name.isidentifier():
            raise InputError(
                "--grid and --grid-field take a name and a file, such as --grid chirps=chirps.nc."
            )
        files.setdefault(name, []).append(path)
    starts = _by_grid("--grid-start", flags.grid_start, list(files))
    variables = _by_grid("--grid-variable", flags.grid_variable, list(files))
    units = _by_grid("--grid-units", flags.grid_units, list(files))
    combine: dict[str, Any] = _by_grid("--grid-combine", flags.grid_combine, list(files))
    return {
        name: bm.read_grid(
            chosen(open_variables(paths), variables.get(name), name),
            dates=starts.get(name),
            units=units.get(name),
            combine=combine.get(name),
        )
        for name, paths in files.items()
    }


def gather_studies(flags: SimpleNamespace) -> dict[str, Any]:
    """Read the files, fit or load the fields, and make a study for each outcome."""
    table = read_input(flags.outcomes, flags, flags.outcome_sheet, flags.outcome_wide)
    places = read_input(flags.places, flags)
    grids = gather_grids(flags)
    exact = {
        name: grids.pop(name)
        for name in dict.fromkeys(item.partition("=")[0] for item in flags.grid_field or ())
    }
    if not (flags.stations or exact or flags.table_field):
        raise InputError(
            "Give a table of stations and its --field, a saved field, --grid-field or --table-field."
        )
    options = {"period": _columns(flags.period), "frequency": flags.frequency}
    fields = gather_fields(flags, grids) + [
        bm.grid_field(grid, name=name, **options) for name, grid in exact.items()
    ]
    options |= {"lonlat": flags.lonlat, "xy": flags.xy, "missing": missing_codes(flags.missing)}
    for name, _, path in (item.partition("=") for item in flags.table_field or ()):
        fields.append(bm.table_field(name, read_input(Path(path), flags) if path else table, **options))
    displacement = flags.displacement
    kind = "lonlat" if flags.lonlat or (not flags.xy and fields[0].domain.coordinates.geographic) else "xy"
    with contextlib.suppress(ValueError, TypeError):
        displacement = float(displacement)
    return bm.Study.for_outcomes(
        flags.formula,
        table,
        fields,
        period=_columns(flags.outcome_period or flags.period),
        frequency=flags.outcome_frequency,
        places=places,
        on=None if places is None and flags.station_places else _keys(flags.on),
        place_weights=flags.place_weights,
        grids=grids if any(not getattr(own, "grids", None) for own in fields) else None,
        displacement=displacement,
        weights=flags.weights,
        missing=missing_codes(flags.missing),
        **{kind: flags.outcome_coords or flags.lonlat or flags.xy},
    )


def outputs_for(flags: SimpleNamespace, studies: dict[str, Any], names: list[str]) -> list[Output | None]:
    """Where each outcome's files go. A field that was loaded from its own place there stays."""
    inputs = list(paths_among(value for flag, value in vars(flags).items() if flag != "out"))
    saved = [path for path in flags.stations if path.suffix.lower() == ".nc"]
    saved = saved if len(next(iter(studies.values())).fields) >= len(flags.stations) else []
    outputs: list[Output | None] = []
    for folder in outcome_folders(flags.out, list(studies)):
        kept = [
            field_file(at)
            for at, path in enumerate(saved)
            if folder and is_same_file(path, folder / field_file(at))
        ]
        outputs.append(Output(folder, names, inputs, kept) if folder else None)
    return outputs


def _library_default(flag: str) -> Any:
    parameter = inspect.signature(bm.fit_field).parameters.get(flag.removeprefix("field_"))
    return parameter and parameter.default


def gather_fields(flags: SimpleNamespace, grids: dict[str, Any]) -> list[Any]:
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
    if (
        saved
        and not tables
        and (
            given := [
                name
                for name in _FITTING
                if getattr(flags, name) not in (None, False, [], _library_default(name))
            ]
        )
    ):
        raise InputError(
            f"--{given[0].replace('_', '-')} has no effect on a saved field, which is not fitted again."
        )
    fields = []
    for path in saved:
        try:
            fields.append(bm.load(path))
        except bm.StorageError as error:
            raise InputError(f"{error} If it is a grid, give it as --grid-field NAME=FILE.") from error
        if not isinstance(fields[-1], bm.Field | bm.GridField | bm.TableField):
            raise InputError(f"{path} holds an estimate, not a field.")
        for text in fields[-1].warnings:
            say(f"warning: {text}")
    return fields + [
        own
        for formula, path in zip(formulas, tables, strict=True)
        for own in _fit_fields(formula, path, flags, grids)
    ]


def _fit_fields(formula: str, path: Path, flags: SimpleNamespace, grids: dict[str, Any]) -> list[Any]:
    from bayes_misalign.data.formula.parser import parse_formula

    table = read_input(path, flags, flags.station_sheet, flags.station_wide)
    missing = missing_codes(flags.missing)
    if flags.log_anomaly:
        left = parse_formula(formula).left[0]
        if (
            left.variables != [left.expr]
            or len(parse_formula(formula).left) > 1
            or not flags.period
            or not (flags.station or flags.lonlat or flags.xy)
        ):
            raise InputError(
                "--log-anomaly needs --period, coordinates, and a plain column in --field, "
                'such as "rain ~ 1".'
            )
        options = {"station": flags.station or flags.lonlat or flags.xy}
        options |= {} if flags.min_periods is None else {"min_periods": flags.min_periods}
        table = bm.log_anomaly(table, left.expr, name=left.expr, missing=missing, **options)
        table.attrs["notes"].append(f"{left.expr} is the log of each reading over its gauge's mean.")
    fixed = {
        name: parse_number("--fix", value)
        for name, _, value in (item.partition("=") for item in flags.fix or ())
    }
    same = (
        "lonlat",
        "xy",
        "covariance",
        "nu",
        "anisotropy",
        "per_period",
        "replicates",
        "approximation",
        "paper",
    )
    given: dict[str, Any] = {name: getattr(flags, name) for name in same} | {
        "fixed": fixed,
        "frequency": flags.frequency,
        "missing": missing,
        "period": _columns(flags.period),
    }
    given |= {name: parse_switch(f"--{name}", getattr(flags, name)) for name in ("nugget", "lasting")}
    given |= {name: getattr(flags, f"field_{name}") for name in ("method", "bins", "cutoff")}
    given |= {"grids": grids, "shared_trend": flags.shared_trend}
    if flags.shared_trend in (["auto"], ["yes"], ["no"]):
        given["shared_trend"] = parse_switch("--shared-trend", flags.shared_trend[0])
    if flags.station_places:
        given |= {
            "places": read_input(flags.station_places, flags),
            "on": _keys(flags.station_on or flags.on),
        }
    elif flags.station_on:
        raise InputError("--station-on goes with --station-places.")
    given = {name: value for name, value in given.items() if value is not None}
    # In a table from aggregate, a term that a gauge lacks is no slip.
    several = len(parse_formula(formula).left) > 1 or "share" in table.columns
    return bm.fit_fields(formula, table, **given) if several else [bm.fit_field(formula, table, **given)]
