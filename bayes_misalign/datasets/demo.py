"""The shipped data: Colorado's rain, the demo's farms, and the tutorial's files."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.core.storage import PathLike, write_atomically
from bayes_misalign.data.places import Frame
from bayes_misalign.datasets.simulated import Sample, draw_errors
from bayes_misalign.validation.planting import ErrorLaw, hide

# The gauge data that ship with the package.


def load_colorado(*, years: tuple[int, int] = (1986, 1991)) -> pd.DataFrame:
    """Load yearly rain at gauges in and around Colorado.

    These are US monthly station records, as compiled by D. Nychka for the R package fields
    (``COmonthlyMet``), summed over complete years.

    Parameters
    ----------
    years : pair of int
        The first and last year, within 1974 to 1997.

    Returns
    -------
    DataFrame
        ``station``, ``lon``, ``lat``, ``elev_m``, ``year``, ``annual_mm``, and ``normal_mm``, the
        gauge's mean over its whole record. Only gauges with 20 complete years or more are included.
    """
    table = pd.read_csv(Path(__file__).with_name("colorado_rain.csv"), dtype={"station": str})
    return table[table["year"].between(*years)].reset_index(drop=True)


# Real Colorado rain with a planted effect.

TRUE_SLOPE = 1.0
_ERROR_SCALE = 0.15
_ERROR_LENGTH_KM = 100.0


def colorado_sample(rng: np.random.Generator) -> Sample:
    """Hide half of the gauges and plant an outcome on their real rain."""
    gauges = load_colorado()
    gauges["rain"] = np.log(gauges["annual_mm"] / gauges["normal_mm"])
    names = np.unique(gauges["station"])
    hidden = gauges["station"].isin(rng.permutation(names)[: len(names) // 2])
    farms = gauges[hidden]
    raw = gauges.loc[hidden, ["lon", "lat"]].to_numpy()
    points = Frame.around(raw, True).points(raw)
    errors = np.empty(len(farms))
    for rows in farms.groupby("year").indices.values():
        errors[rows] = _ERROR_SCALE * draw_errors("spatial", points[rows], _ERROR_LENGTH_KM, rng)
    outcomes = farms[["lon", "lat", "elev_m", "year"]].assign(crop=TRUE_SLOPE * farms["rain"] + errors)
    options = {"lonlat": ("lon", "lat"), "period": "year"}
    return Sample(
        outcomes.reset_index(drop=True),
        gauges[~hidden].reset_index(drop=True),
        "crop ~ rain | year",
        {"rain": TRUE_SLOPE},
        field_options=options,
    )


def _raw_tables(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    gauges = load_colorado(years=(1974, 1997)).drop(columns="normal_mm").rename(columns={"annual_mm": "rain"})
    place = pd.factorize(gauges["station"])[0]
    raw = gauges.drop_duplicates("station")[["lon", "lat"]].to_numpy()
    hidden = hide(len(raw), 0.5, rng)[place]
    errors = ErrorLaw(0.75, 150.0, 0.6).draw(
        Frame.around(raw, True).points(raw), place, gauges["year"].to_numpy(), rng
    )
    farms = gauges.rename(columns={"station": "farm"})
    farms["crop"] = (
        TRUE_SLOPE * farms.pop("rain") + 2000 + 300 * rng.standard_normal(len(raw))[place] + 120 * errors
    )
    return farms[hidden].reset_index(drop=True), gauges[~hidden].reset_index(drop=True)


@checked_keywords
def demo_data(*, raw: bool = False, random_seed: Seed = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make a misaligned pair of tables from real Colorado rain, with a known slope of 1.

    Half of the gauges are hidden. At those, ``crop`` is simulated as the real ``rain`` plus
    spatially correlated errors.

    Parameters
    ----------
    raw : bool
        Give what gauges record: ``rain`` in mm from 1974 to 1997, with a ``farm`` that has an effect of its
        own. Otherwise ``rain`` is the log of a year's rain over the gauge's mean, from 1986 to 1991.
    random_seed : int or Generator

    Returns
    -------
    outcomes, stations : DataFrame
    """
    rng = np.random.default_rng(resolve_seed(random_seed))
    if raw:
        return _raw_tables(rng)
    sample = colorado_sample(rng)
    return sample.outcomes, sample.stations


# The tutorial's files: real daily ozone with a planted effect.

_SLOPE = 0.5
_READINGS = Path(__file__).with_name("midwest_ozone.csv")


@checked_keywords
def demo_files(folder: PathLike, *, random_seed: Seed = 0) -> Path:
    """Write three files for the tutorial, from twelve weeks of real ozone with a known slope of 0.5.

    The readings are the US EPA's, of the Midwest in 1987, as in ``ozone2`` of the R package fields. Half of
    the monitors are hidden. At those, weekly ``visits`` are simulated from the real ozone, with errors that
    are correlated in space and time.

    Parameters
    ----------
    folder : path
        Gets ``ozone.csv``, with a row for each monitor and day that was read, ``monitors.csv`` and
        ``clinics.csv``.
    random_seed : int or Generator

    Returns
    -------
    Path
        The folder.
    """
    rng = np.random.default_rng(resolve_seed(random_seed))
    wide = pd.read_csv(_READINGS, dtype={"station": str})
    places = wide[["station", "lon", "lat"]].assign(
        place=np.arange(len(wide)), hidden=hide(len(wide), 0.5, rng)
    )
    days = wide.drop(columns=["lon", "lat"]).melt("station", var_name="date", value_name="ozone_ppb").dropna()
    days = days.merge(places).assign(
        week=lambda t: pd.to_datetime(t["date"]).dt.isocalendar()["week"].astype(int)
    )
    weeks = days[days["hidden"]].groupby(["place", "lon", "lat", "week"])["ozone_ppb"].agg(["mean", "size"])
    weeks = weeks[weeks["size"] >= 6].reset_index()
    raw = places[["lon", "lat"]].to_numpy()
    place = weeks["place"].to_numpy()
    points = Frame.around(raw, True).points(raw)
    errors = ErrorLaw(0.75, 150.0, 0.6).draw(points, place, weeks["week"].to_numpy(), rng)
    visits = 60 + _SLOPE * weeks["mean"] + 8 * rng.standard_normal(len(raw))[place] + 4 * errors
    clinics = weeks[["place", "lon", "lat", "week"]].rename(columns={"place": "clinic"})
    tables = {
        "ozone": days.loc[~days["hidden"], ["station", "date", "ozone_ppb"]],
        "monitors": places.loc[~places["hidden"], ["station", "lon", "lat"]],
        "clinics": clinics.assign(year=1987, visits=visits.round(1)),
    }
    for name, table in tables.items():
        write_atomically(Path(folder) / f"{name}.csv", table.to_csv(index=False))
    return Path(folder)
