"""A truly misaligned panel: county wheat yields on gauge rain, with county and year effects.

The data do not ship. Pass a folder with counties.csv (fips, lon, lat, year, yield_bu_acre) and
stations.csv (station, lon, lat, year, sep_jun_mm):

    python models/plains_wheat.py FOLDER
"""

import sys
from pathlib import Path

import bayes_misalign as bm


def main(folder):
    # The paper's rainfall shock: the log of a year's rain over the gauge's long-run mean. That
    # leaves no lasting part to speak of.
    gauges = bm.log_anomaly(
        folder / "stations.csv", "sep_jun_mm", station="station", min_periods=20, name="rain"
    )
    field = bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year", method="ml", lasting=False)
    study = bm.Study("log(yield_bu_acre) ~ rain | fips + year", folder / "counties.csv", field)

    # One slope with six standard errors. Yields share regional shocks, which the first three ignore.
    table = bm.compare(
        bm.krige_and_regress(study, se="naive"),
        bm.krige_and_regress(study, se="robust"),
        bm.krige_and_regress(study, se="cluster", cluster="fips"),
        bm.krige_and_regress(study, se="conley", cutoff=200),
        bm.krige_and_regress(study, se="cluster", cluster="year"),
        bm.krige_and_regress(study),
    )
    table["method"] = ["naive", "robust", "by county", "Conley", "by year", "field"]
    print(field, table.round(3).to_string(index=False), sep="\n")
    return table


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
