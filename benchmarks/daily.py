"""From daily files to seasons: the corn belt's real record, and a simulated national network."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from timing import QUIET, peak_gigabytes, seconds

import bayes_misalign as bm

TERMS = {"gdd": "degree_days(tmin_c, tmax_c, 10, 29)", "edd": "degree_days(tmin_c, tmax_c, 29)"}
TERMS |= {"rain": "rain_mm", "days": "bins(tmax_c, [20, 25, 29, 32, 35])"}


def timed(source, places):
    elapsed, table = seconds(
        lambda: bm.aggregate(source, TERMS, places=places, season=("04-01", "09-30"), **QUIET)
    )
    return {"time (s)": elapsed, "peak memory (GB)": peak_gigabytes(), "rows": len(table)}


def corn_belt(folder):
    return timed(folder / "corn_belt/daily.csv.gz", folder / "corn_belt/places.csv")


def national(_, gauges=5_000, years=30):
    """A CSV file a year. A tenth of each gauge's months and 2% of its other days are absent."""
    rng = np.random.default_rng(1)
    places = pd.DataFrame(
        {
            "station": np.arange(gauges),
            "lon": rng.uniform(-120, -70, gauges),
            "lat": rng.uniform(28, 48, gauges),
        }
    )
    waves = (
        np.cos(places[["lon", "lat"]].to_numpy() @ rng.normal(0, 0.3, (2, 50)) + rng.uniform(0, 7, 50)).T / 5
    )
    with tempfile.TemporaryDirectory() as folder:
        for year in range(1990, 1990 + years):
            dates = pd.date_range(f"{year}-01-01", f"{year}-12-31")
            heat, wet = (
                rng.normal(size=(len(dates), 50)) @ waves + rng.normal(0, 0.2, (len(dates), gauges))
                for _ in range(2)
            )
            high = 18 - 12 * np.cos(2 * np.pi * np.arange(len(dates)) / 365)[:, None] + 4 * heat
            read = (rng.random((13, gauges)) > 0.1)[dates.month] & (rng.random(high.shape) > 0.02)
            day, gauge = np.nonzero(read)
            columns = {"tmax_c": high, "tmin_c": high - 10, "rain_mm": 8 * wet.clip(0) ** 2}
            table = {"station": gauge, "date": dates.to_numpy("datetime64[D]")[day]}
            table |= {name: values[read].round(1) for name, values in columns.items()}
            pa.csv.write_csv(pa.table(table), Path(folder) / f"{year}.csv")
        return timed(folder, places)
