"""London's heat and deaths, from the three files to the curve, beside R if it is there.

R needs dlnm, gnm, terra and ncdf4.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from timing import peak_gigabytes, seconds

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
THEIRS = Path(__file__).with_suffix(".R").resolve()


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
    row["R (s)"], printed = seconds(lambda: run(["Rscript", THEIRS], folder), 5)
    risk, averaging = map(float, printed.splitlines()[-1].split())
    return row | {"R, averaging the grid (s)": averaging, "R's risk at 24 C": risk}
