"""Real Colorado rain with a planted effect."""

import numpy as np
import pandas as pd

from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.data.geo.coordinates import Frame
from bayes_misalign.datasets.colorado import load_colorado
from bayes_misalign.datasets.simulated import Sample, draw_errors
from bayes_misalign.validation.planting import ErrorLaw, hide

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
