"""The tutorial's files: real daily ozone with a planted effect."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.core.files import PathLike, write_atomically
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.data.geo.coordinates import Frame
from bayes_misalign.validation.planting import ErrorLaw, hide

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
