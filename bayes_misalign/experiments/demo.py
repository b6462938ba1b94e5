"""Real Colorado rain with a planted effect."""

import numpy as np
import pandas as pd

from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.data.colorado import load_colorado
from bayes_misalign.data.coordinates import Frame
from bayes_misalign.experiments.designs import Sample, draw_errors

TRUE_SLOPE = 1.0
_ERROR_SCALE, _ERROR_LENGTH_KM = 0.15, 100.0


def colorado_sample(rng: np.random.Generator) -> Sample:
    """Hide half of the gauges and plant an outcome on their real rain."""
    gauges = load_colorado()
    gauges["rain"] = np.log(gauges["annual_mm"] / gauges["normal_mm"])
    names = np.unique(gauges["station"])
    hidden = gauges["station"].isin(rng.permutation(names)[: len(names) // 2])
    farms, raw = gauges[hidden], gauges.loc[hidden, ["lon", "lat"]].to_numpy()
    points, errors = Frame.around(raw, True).points(raw), np.empty(len(farms))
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


@checked_keywords
def demo_data(*, random_seed: Seed = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make a misaligned pair of tables from real Colorado rain, with a known slope of 1.

    Half of the gauges are hidden. At those, ``crop`` is simulated as the real ``rain``, the log of the
    year's rain over the gauge's mean, plus spatially correlated errors.

    Parameters
    ----------
    random_seed : int or Generator

    Returns
    -------
    outcomes, stations : DataFrame
    """
    sample = colorado_sample(np.random.default_rng(resolve_seed(random_seed)))
    return sample.outcomes, sample.stations
