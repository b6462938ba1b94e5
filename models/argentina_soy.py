"""What two more degrees on every day would cost Argentina's soy: `python argentina_soy.py FOLDER`.

The folder holds daily.csv.gz and places.csv (gauges), soy.csv (yields by crop year) and departments.geojson.
"""

import sys

import bayes_misalign as bm


def weather(folder, warming):
    """November to March's degree days over 30 C, and its rain, had every day been warmer."""
    terms = {"edd": f"degree_days(tmin_c + {warming}, tmax_c + {warming}, 30)", "rain_mm": "rain_mm"}
    seasons = bm.aggregate(
        f"{folder}/daily.csv.gz", terms, places=f"{folder}/places.csv", season=("11-01", "03-31")
    )
    return bm.fit_fields("edd + rain_mm ~ 1", seasons, lonlat=("lon", "lat"), period="year")


def main(folder):
    study = bm.Study(
        "log(yield_kg_ha) ~ edd + rain_mm | dept + campania",
        f"{folder}/soy.csv",
        weather(folder, 0),
        period="campania",
        places=f"{folder}/departments.geojson",
        on="dept",
        missing={"yield_kg_ha": [0]},
    )
    fit = bm.krige_and_regress(study)
    return fit, bm.scenario(fit, study, weather(folder, 2), by="prov", scale="ratio")


if __name__ == "__main__":
    print(*main(sys.argv[1]), sep="\n")
