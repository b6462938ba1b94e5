"""Miguel, Satyanath and Sergenti's (2004) conflict on growth, by rain: `python conflict.py FOLDER`."""

import sys

import bayes_misalign as bm


def main(folder):
    rows = f"{folder}/countries.csv"
    where = {"lonlat": ("lon", "lat"), "period": "year"}
    rain = [bm.table_field(name, rows, **where) for name in ("GPCP_g", "GPCP_g_l")]
    study = bm.Study("any_prio ~ 1 | iso3[year] | gdp_g + gdp_g_l ~ GPCP_g + GPCP_g_l", rows, rain)
    return bm.krige_and_regress(study, se="cluster", cluster="iso3"), bm.krige_and_regress(study)


if __name__ == "__main__":
    print(*main(sys.argv[1]), sep="\n")
