"""`bayes-misalign aggregate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Output, paths_among, say
from bayes_misalign.cli.flags import Pair
from bayes_misalign.cli.inputs import missing_codes
from bayes_misalign.core.errors import InputError


def _named(flag: str, given: list[str], example: str) -> dict[str, str]:
    parts = [item.partition("=") for item in given]
    if not all(name.strip().isidentifier() and text and not text.startswith("=") for name, _, text in parts):
        raise InputError(f'{flag} takes a name and its meaning, such as "{example}".')
    return {name.strip(): text.strip() for name, _, text in parts}


def aggregate(
    readings: Annotated[
        list[Path], Argument(help="Daily or monthly readings: files, a folder or a pattern; or a grid.")
    ],
    term: Annotated[
        list[str], Option(metavar="NAME=EXPRESSION", help='Such as "dry=rain_mm < 1"; may be repeated.')
    ],
    out: Annotated[
        Path, Option(help="The CSV file to write, which fit takes as its stations; for a grid, a .nc file.")
    ],
    station: Annotated[str | None, Option(help="Column of gauges; by default station.")] = None,
    date: Annotated[list[str] | None, Option(help="Column of dates; repeat it for year and month.")] = None,
    places: Annotated[Path | None, Option(help="The gauges' coordinates.")] = None,
    on: Annotated[str | None, Option(help="Column of gauges in --places, if named otherwise.")] = None,
    lonlat: Annotated[Pair, Option(metavar="LON LAT", help="Coordinate columns, in degrees.")] = None,
    xy: Annotated[Pair, Option(metavar="X Y", help="Coordinate columns, projected.")] = None,
    by: Annotated[str | None, Option(help="year, season, month or week.")] = None,
    season: Annotated[
        Pair, Option(metavar="FIRST LAST", help="Only these days, such as 04-01 09-30.")
    ] = None,
    fill: Annotated[bool, Option("--fill/--no-fill", help="Fill gaps from the day's neighbours.")] = True,
    min_share: Annotated[
        float | None, Option(help="Least share of a period's days that must be read.")
    ] = None,
    screen: Annotated[
        str | None, Option(help="Readings that the neighbours contradict: warn, drop or off.")
    ] = None,
    frequency: Annotated[str | None, Option(help="day or month, if the dates do not tell.")] = None,
    missing: Annotated[
        list[str] | None, Option(help="A code for missing values, COLUMN=CODE, or none.")
    ] = None,
    units: Annotated[
        list[str] | None,
        Option(
            metavar="VARIABLE=UNIT", help="Where the file states none; or NOAA's metric, standard or tenths."
        ),
    ] = None,
    anomaly: Annotated[
        list[str] | None, Option(metavar="NAME=KIND(TERM)", help='Such as "shock=z(rain)".')
    ] = None,
    baseline: Annotated[
        tuple[int, int] | None, Option(metavar="FIRST LAST", help="The anomalies' years.")
    ] = None,
    min_periods: Annotated[int | None, Option(help="Fewest readings of a gauge in the baseline.")] = None,
    grid_start: Annotated[
        str | None, Option(help="The first of a grid's undated bands, such as 1983-01-01.")
    ] = None,
    jobs: Annotated[int | None, Option(min=1, help="Processes; the results do not depend on it.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler.")] = None,
) -> None:
    """Sum daily readings by season, with their gaps filled from the neighbours."""
    import io

    from bayes_misalign.core.storage import write_atomically
    from bayes_misalign.daily.gridded import holds_grids
    from bayes_misalign.data.periods import crosses_new_year
    from bayes_misalign.field.stations import SEASON_DAYS

    terms = _named("--term", term, "rain=rain_mm")
    anomalies = _named("--anomaly", anomaly or [], "shock=z(rain)")
    if (baseline or min_periods) and not anomalies:
        raise InputError("--baseline and --min-periods go with --anomaly.")
    gridded = holds_grids(readings)
    found, picture = (f"{out.stem}-{ending}" for ending in ("screening.csv", "gauges.png"))
    output = Output(
        out.parent, [out.name] if gridded else [out.name, found, picture], paths_among([readings, places])
    )
    options: dict[str, Any] = {
        "station": station,
        "date": date,
        "places": places,
        "on": on,
        "lonlat": lonlat,
        "xy": xy,
    }
    options |= {
        "by": by,
        "season": season,
        "fill": fill,
        "min_share": min_share,
        "screen": screen,
        "frequency": frequency,
    }
    options |= {"missing": missing_codes(missing), "cores": jobs, "scheduler": scheduler}
    if units:
        options["units"] = (
            units[0] if len(units) == 1 and "=" not in units[0] else _named("--units", units, "tmax_c=K")
        )
    options = {name: value for name, value in options.items() if value is not None}
    if gridded:
        if anomalies or out.suffix.lower() != ".nc":
            raise InputError("A grid is written to a .nc file, and takes no --anomaly.")
        grid = bm.aggregate(
            bm.read_grid(readings, dates=grid_start) if grid_start else readings, terms, **options
        )
        payload = bytes(grid.drop_encoding().to_netcdf(engine="scipy"))
        output.write(out.name, lambda path: write_atomically(path, payload))
        if grid.attrs["comment"]:
            say(f"note: {grid.attrs['comment']}")
        return say(f"Wrote the grid of {', '.join(grid.data_vars)} to {out}.")
    if grid_start:
        raise InputError("--grid-start goes with a grid, and these readings are a table.")
    table = bm.aggregate(readings, terms, **options)
    gauge = table.columns[0]
    within = next((name for name in ("month", "week") if name in table), None)
    for name, text in anomalies.items():
        kind, _, column = text.removesuffix(")").partition("(")
        own: dict[str, Any] = {"kind": kind, "name": name, "baseline": baseline, "min_periods": min_periods}
        table = bm.anomaly(table, column, station=gauge, within=within, **own)
    for note in table.attrs["notes"]:
        say(f"note: {note}")
    # A file has no attributes, and fit needs to know which years a season joins.
    days = table.attrs.get("season")
    written = table.assign(**{SEASON_DAYS: days}) if crosses_new_year(days) else table
    output.write(out.name, lambda path: bm.to_csv(written, path))
    output.write(found, lambda path: bm.to_csv(bm.screening(table), path))
    bm.plot_availability(table).savefig(buffer := io.BytesIO(), format="png", dpi=110)
    output.write(picture, lambda path: write_atomically(path, buffer.getvalue()))
    say(
        f"Wrote {len(table):,} rows for {table[gauge].nunique():,} gauges to {out}, with {found} and "
        f"{picture}."
    )
