"""The gauge data that ship with the package."""

from pathlib import Path

import pandas as pd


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
