"""Designs that start from raw daily files: hide half the gauges, and cut gaps into the others' records."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.daily.gathering import Layout, gather
from bayes_misalign.daily.record import Record
from bayes_misalign.daily.screening import screen_record
from bayes_misalign.daily.seasons import Seasons
from bayes_misalign.daily.sums import Summing
from bayes_misalign.daily.terms import DailyTerm
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.replication.panels import ERRORS, NOISE_TO_SIGNAL
from bayes_misalign.validation.planting import hide, within

# Each network's folder, variables and season.
NETWORKS = {
    "Corn belt, days": ("corn_belt", ["tmin_c", "tmax_c", "rain_mm"], ("04-01", "09-30")),
    "Ceara, days": ("ceara", ["rain_mm"], ("01-01", "06-30")),
}
MONTHS_REMOVED = 0.1
TRUE_FROM = 0.97


@functools.cache
def _record(folder: Path, network: str) -> tuple[Record, Seasons]:
    name, variables, season = NETWORKS[network]
    if not (folder / name / "daily.csv.gz").is_file():
        raise InputError(f"The panels experiment needs {name}/daily.csv.gz under --data {folder}.")
    layout = Layout(
        "station", ["date"], [DailyTerm.parse(own, own) for own in variables], None, None, None, None
    )
    record = gather(
        folder / name / "daily.csv.gz", layout, folder / name / "places.csv", "station", Log(), False
    )
    assert record.raw is not None
    # Of two gauges at one place, the first serves.
    record = record.of_gauges(np.sort(np.unique(record.raw, axis=0, return_index=True)[1]))
    screen_record(record, [], "drop", Log())
    return record, Seasons.of(record.dates, "year", season)


@dataclass(frozen=True)
class DailyGauges:
    """Plant slopes on the hidden gauges' own sums, in the seasons that they read nearly whole."""

    folder: Path
    network: str
    terms: tuple[tuple[str, str], ...]

    def _sums(self, record: Record, summing: Summing) -> pd.DataFrame:
        terms = [DailyTerm.parse(*term) for term in self.terms]
        return summing.table(record, terms, _record(self.folder, self.network)[1], "station", Log())

    def __call__(self, rng: np.random.Generator) -> Sample:
        record = _record(self.folder, self.network)[0]
        hidden = hide(len(record.stations), 0.5, rng)
        shown, unseen = (record.of_gauges(np.flatnonzero(hidden == side)) for side in (False, True))
        month = record.dates.asfreq("M").asi8 - record.dates[0].asfreq("M").ordinal
        removed = (rng.random((month.max() + 1, len(shown.stations))) < MONTHS_REMOVED)[month]
        for values in shown.values.values():
            values[removed] = np.nan
        stations = self._sums(shown, Summing())
        rows = self._sums(unseen, Summing(fill=False, min_share=TRUE_FROM))
        rows = rows[rows["year"].map(stations["year"].value_counts()) >= 3]

        names = list(rows.columns[4:-1])
        gauge = pd.Index(unseen.stations).get_indexer(rows["station"].astype(str))
        groups = [gauge, rows["year"].to_numpy() - rows["year"].min()]
        # Terms count alike, whatever their units.
        slopes = {name: 1 / within(rows[name].to_numpy(), groups).std() for name in names}
        signal = rows[names].to_numpy() @ list(slopes.values())
        errors = (
            ERRORS.draw(unseen.points, gauge, groups[1], rng) * NOISE_TO_SIGNAL * within(signal, groups).std()
        )
        return Sample(
            rows[["station", "lon", "lat", "year"]].assign(y=signal + errors),
            stations,
            f"y ~ {' + '.join(names)} | station + year",
            slopes,
            tuple(f"{name} ~ 1" for name in names),
            {"lonlat": ("lon", "lat"), "period": "year", "missing": []},
            relative=True,
        )
