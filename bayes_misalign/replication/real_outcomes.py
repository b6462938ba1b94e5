"""Studies of real outcomes, as a user would set them up."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_misalign.core.errors import InputError
from bayes_misalign.daily.aggregation import aggregate
from bayes_misalign.daily.anomalies import anomaly
from bayes_misalign.data.io.reading import read_table
from bayes_misalign.field.fitting import fit_fields
from bayes_misalign.study.study import Study

_YEARLY: dict[str, Any] = {"lonlat": ("lon", "lat"), "period": "year", "progressbar": False}
_CROP_WEATHER = "gdd + edd + rain_mm + I(rain_mm**2)"
_DROUGHT_CONTROLS = "mayorelecyear + govelecyear + time + I(time**2) + PT + PET_JantoJune + lncattle"
_DROUGHT_CONTROLS += " + corn_share + bean_share"


def path_of(folder: Path, name: str) -> Path:
    """One of the real data's files, which must be there."""
    if not (folder / name).is_file():
        raise InputError(f"This experiment needs {name} under --data {folder}.")
    return folder / name


def read_file(folder: Path, name: str) -> pd.DataFrame:
    """One of the real data's tables."""
    return read_table(path_of(folder, name))


def corn_study(folder: Path) -> Study:
    """Corn yields outside Nebraska, which irrigates, on the season's heat and rain."""
    counties = read_file(folder, "corn_belt/counties.csv").query("state != 'NE'")
    fields = fit_fields("gdd + edd + rain_mm ~ 1", read_file(folder, "corn_belt/stations.csv"), **_YEARLY)
    return Study(f"log(yield_bu_acre) ~ {_CROP_WEATHER} | fips + year", counties, fields)


def wheat_study(folder: Path) -> Study:
    """Winter wheat yields on September to June's rain."""
    fields = fit_fields("sep_jun_mm ~ 1", read_file(folder, "plains_wheat/stations.csv"), **_YEARLY)
    counties = read_file(folder, "plains_wheat/counties.csv")
    return Study("log(yield_bu_acre) ~ sep_jun_mm | fips + year", counties, fields)


def soy_study(folder: Path) -> Study:
    """Argentina's soy yields on November to March's heat and rain, from the daily files."""
    seasons = aggregate(
        path_of(folder, "argentina/daily.csv.gz"),
        {"edd": "degree_days(tmin_c, tmax_c, 30)", "rain_mm": "rain_mm"},
        places=path_of(folder, "argentina/places.csv"),
        season=("11-01", "03-31"),
        progressbar=False,
    )
    soy = read_file(folder, "argentina/soy.csv").query("yield_kg_ha > 0")
    return Study(
        "log(yield_kg_ha) ~ edd + rain_mm | dept + year",
        soy.assign(year=soy["anio"] + 1),
        fit_fields("edd + rain_mm ~ 1", seasons, **_YEARLY),
        places=path_of(folder, "argentina/departments.geojson"),
        on="dept",
    )


def drought_study(folder: Path) -> Study:
    """Ceara's drought declarations on January to June's standardised rain, with Cooperman's controls."""
    seasons = read_file(folder, "ceara/seasons.csv.gz").dropna().drop_duplicates(["lon", "lat", "year"])
    shocks = anomaly(seasons, "rain_jan_jun_mm", kind="z", name="rain")
    return Study(
        f"drought_bin ~ rain + {_DROUGHT_CONTROLS} | ibgecode",
        read_file(folder, "ceara/drought.csv"),
        fit_fields("rain ~ 1", shocks, **_YEARLY),
        lonlat=("longitude", "latitude"),
    )


REAL_OUTCOMES: dict[str, Callable[[Path], Study]] = {
    "Corn": corn_study,
    "Wheat": wheat_study,
    "Soy": soy_study,
    "Droughts": drought_study,
}
