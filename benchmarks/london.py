"""London's heat and deaths, from the three files to the curve, beside R's dlnm and gnm if they are there."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import peak_gigabytes, seconds

import bayes_misalign as bm

FORMULA = (
    "deaths ~ crossbasis(tmean, lags=3, knots=[18.273, 22.917], boundary=[8.552, 27.176], lag_knots=[1])"
    " + ns(doy, df=3):C(year) + C(dow) | MSOA11CD^year^month"
)
OURS = f"""
import sys, warnings
import bayes_misalign as bm
warnings.simplefilter("ignore")
tmean = bm.grid_field("tmean.nc", period="date")
study = bm.Study({FORMULA!r}, "deaths.csv.gz", tmean, places="areas.geojson", on="MSOA11CD")
bm.krige_and_regress(study, family="poisson", se=sys.argv[1]).response("tmean", reference=16, scale="ratio")
"""
# R is given each area's mean temperature, so it is spared the grid and the polygons.
THEIRS = """
suppressMessages({library(dlnm); library(gnm); library(splines)})
rows <- read.csv(commandArgs(TRUE)[1])
heat <- crossbasis(rows$tmean, lag = 3, group = paste(rows$MSOA11CD, rows$year), arglag = list(knots = 1),
                   argvar = list(knots = c(18.273, 22.917), Boundary.knots = c(8.552, 27.176)))
rows$stratum <- factor(paste(rows$MSOA11CD, rows$year, rows$month))
fit <- gnm(deaths ~ heat + ns(doy, df = 3):factor(year) + factor(dow), eliminate = stratum, data = rows,
           family = quasipoisson, subset = ave(deaths, stratum) > 0)
cat(crosspred(heat, fit, at = 24, cen = 16)$allRRfit)
"""


def run(command, folder=None):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def files_to_curve(folder):
    folder = folder / "london"
    row = {
        f"{se} errors (s)": seconds(lambda se=se: run([sys.executable, "-c", OURS, se], folder), 5)[0]
        for se in ("field", "quasi")
    }
    row["peak memory (GB)"] = peak_gigabytes(children=True)
    if not shutil.which("Rscript"):
        return row
    rows = bm.read_table(folder / "deaths.csv.gz")
    rows["tmean"] = bm.sample_grid(
        folder / "tmean.nc", rows, period="date", places=folder / "areas.geojson", on="MSOA11CD"
    )
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_csv(path := Path(scratch, "rows.csv"), index=False)
        row["dlnm and gnm (s)"], risk = seconds(
            lambda: run(["Rscript", "-e", THEIRS.replace("\n   ", " ").strip().replace("\n", ";"), path]), 5
        )
    return row | {"their risk at 24 C": float(risk)}
