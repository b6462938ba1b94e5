"""The flags that say what to analyse, which `fit` and `validate` share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

from typer import Argument, Option

Pair = tuple[str, str] | None


def _shared(
    outcomes: Annotated[
        Path, Argument(help="Table of outcomes: text, Excel, Stata, SPSS, Parquet or a map file.")
    ],
    formula: Annotated[
        str, Option(help='Such as "height ~ rain:sex + sex | district"; several outcomes: "a + b ~ ...".')
    ],
    stations: Annotated[
        list[Path] | None, Argument(help="Table of stations, one for each --field; or a saved field (.nc).")
    ] = None,
    field: Annotated[
        list[str] | None,
        Option(help='Such as "rain ~ 1"; for several, repeat it or write "heat + rain ~ 1".'),
    ] = None,
    lonlat: Annotated[Pair, Option(metavar="LON LAT", help="Coordinate columns, in degrees.")] = None,
    xy: Annotated[Pair, Option(metavar="X Y", help="Coordinate columns, projected.")] = None,
    period: Annotated[
        list[str] | None, Option(help="Column of periods; repeat it for year and month.")
    ] = None,
    frequency: Annotated[
        str | None,
        Option(help="What a period of the stations is, such as month, if its label does not tell."),
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Random seed.")] = None,
    out: Annotated[Path | None, Option(help="Folder for the tables, draws and report.")] = None,
    level: Annotated[float, Option(help="Level of the intervals.")] = 0.95,
    weights: Annotated[str | None, Option(help="Column of survey weights.")] = None,
    covariance: Annotated[
        str | None, Option(help="exponential, gaussian, matern, spherical or scales.")
    ] = None,
    paper: Annotated[bool, Option("--paper", help="Take the paper's own settings.")] = False,
    nu: Annotated[float | None, Option(help="Matern smoothness; estimated if left out.")] = None,
    nugget: Annotated[str | None, Option(help="auto, yes or no.")] = None,
    field_method: Annotated[str | None, Option(help="reml, ml, variogram or covariogram.")] = None,
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a covariance parameter.")
    ] = None,
    anisotropy: Annotated[bool, Option("--anisotropy", help="Estimate geometric anisotropy.")] = False,
    per_period: Annotated[bool, Option("--per-period", help="Fit the covariance to each period.")] = False,
    replicates: Annotated[bool, Option("--replicates", help="Readings at one place are replicates.")] = False,
    approximation: Annotated[str | None, Option(help="auto, exact or vecchia.")] = None,
    log_anomaly: Annotated[
        bool, Option("--log-anomaly", help="Use the log of each reading over its gauge's mean.")
    ] = False,
    station: Annotated[
        str | None, Option(help="Column of gauge ids for --log-anomaly; by default the place.")
    ] = None,
    min_periods: Annotated[int | None, Option(help="Fewest readings of a gauge for --log-anomaly.")] = None,
    jobs: Annotated[int | None, Option(min=1, help="Processes; the results do not depend on it.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler.")] = None,
    outcome_coords: Annotated[
        Pair, Option(metavar="A B", help="The outcomes' coordinate columns, if named otherwise.")
    ] = None,
    outcome_period: Annotated[
        list[str] | None, Option(help="The outcomes' period columns, if named otherwise.")
    ] = None,
    outcome_frequency: Annotated[str | None, Option(help="As --frequency, for the outcomes.")] = None,
    missing: Annotated[
        list[str] | None, Option(help="A code for missing values, COLUMN=CODE, or none; may be repeated.")
    ] = None,
    encoding: Annotated[str | None, Option(help="Encoding of text files; detected if left out.")] = None,
    separator: Annotated[str | None, Option(help="Separator of text files; detected if left out.")] = None,
    decimal: Annotated[str | None, Option(help="Decimal mark, . or ,; detected if left out.")] = None,
    units: Annotated[str | None, Option(help="Of NOAA's downloads: metric, standard or tenths.")] = None,
    outcome_sheet: Annotated[str | None, Option(help="Worksheet of the outcomes.")] = None,
    station_sheet: Annotated[str | None, Option(help="Worksheet of the stations.")] = None,
    lasting: Annotated[str | None, Option(help="A pattern that all periods share: auto, yes or no.")] = None,
    field_bins: Annotated[int | None, Option(help="Lag bins of the variogram and covariogram fits.")] = None,
    field_cutoff: Annotated[float | None, Option(help="Largest lag of those fits.")] = None,
    places: Annotated[Path | None, Option(help="Points or polygons of the outcomes, joined by --on.")] = None,
    on: Annotated[
        list[str] | None, Option(help="Key shared with --places, or KEY=NAME; may be repeated.")
    ] = None,
    place_weights: Annotated[
        str | None, Option(help="Column of --places that weighs their points, or a raster's file.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="A gridded variable: netCDF, Zarr or GeoTIFF; may be repeated."),
    ] = None,
    grid_field: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="A grid that is taken as an exact field, with no gauges."),
    ] = None,
    table_field: Annotated[
        list[str] | None,
        Option(metavar="NAME[=FILE]", help="A column, of the outcomes or of FILE, taken as an exact field."),
    ] = None,
    grid_start: Annotated[
        list[str] | None,
        Option(metavar="NAME=DATE", help="The first of a grid's undated bands, such as 1983-01-01."),
    ] = None,
    grid_variable: Annotated[
        list[str] | None, Option(metavar="NAME=VARIABLE", help="Which of a file's variables a grid is.")
    ] = None,
    grid_units: Annotated[
        list[str] | None, Option(metavar="NAME=UNIT", help="Convert a grid to this unit, such as mm or degC.")
    ] = None,
    grid_combine: Annotated[
        list[str] | None,
        Option(metavar="NAME=HOW", help="Whether a period takes the sum or the mean of its steps."),
    ] = None,
    shared_trend: Annotated[
        list[str] | None,
        Option(help="Trend variables with one coefficient for all periods: auto, yes, no or a name."),
    ] = None,
    product: Annotated[
        list[str] | None,
        Option(help="Grid or column that the method product takes as the truth, or FIELD=NAME."),
    ] = None,
    displacement: Annotated[
        str | None, Option(help="Radius, or column of radii, by which the sites were moved.")
    ] = None,
    station_places: Annotated[
        Path | None, Option(help="Coordinates of the stations, joined by --station-on.")
    ] = None,
    station_on: Annotated[
        list[str] | None, Option(help="Key shared with --station-places; by default --on.")
    ] = None,
    station_wide: Annotated[
        Pair, Option(metavar="PERIOD VALUE", help="The stations have a column a period.")
    ] = None,
    outcome_wide: Annotated[
        Pair, Option(metavar="PERIOD VALUE", help="The outcomes have a column a period.")
    ] = None,
    family: Annotated[
        str | None, Option(help="gaussian, poisson or bernoulli; the posterior has more.")
    ] = None,
) -> None:
    """Only its signature is used."""


def with_shared_flags(own: Callable[..., None]) -> Callable[..., None]:
    """Make a command of ``own(flags, ...)``, where `flags` holds the shared flags and its own."""
    extra = list(inspect.signature(own).parameters.values())[1:]

    def command(**given: Any) -> None:
        given["stations"] = given["stations"] or []
        own(SimpleNamespace(**given), **{item.name: given[item.name] for item in extra})

    parameters = [*inspect.signature(_shared).parameters.values(), *extra]
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {item.name: item.annotation for item in parameters}
    command.__name__ = own.__name__
    command.__doc__ = own.__doc__
    return command
