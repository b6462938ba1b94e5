"""Daily counts in the corn belt's counties, on real daily temperature, beside pyfixest's regression alone."""

import gc

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import QUIET, REPEATS, peak_gigabytes, seconds

import bayes_misalign as bm

HEAT = "maximum(tmax_c - 29, 0)"


def tables(folder, years):
    days = pd.read_csv(folder / "corn_belt/daily.csv.gz", usecols=["station", "date", "tmax_c"]).dropna()
    dates = np.unique(days["date"].to_numpy(str))[-int(365.25 * years) :]
    gauges = days[days["date"] >= dates[0]].merge(pd.read_csv(folder / "corn_belt/places.csv"))
    counties = pd.read_csv(folder / "corn_belt/counties.csv").query("state != 'NE'")
    counties = counties.groupby("fips")[["lon", "lat"]].first()
    rows = counties.reset_index().merge(pd.DataFrame({"date": pd.to_datetime(dates)}), how="cross")
    rows["month"] = 12 * rows["date"].dt.year + rows["date"].dt.month
    return gauges, rows.assign(deaths=np.random.default_rng(1).poisson(3, len(rows)))


def analyse(gauges, rows, lags):
    gc.collect()
    times = {}
    times["fit (s)"], field = seconds(
        lambda: bm.fit_field("tmax_c ~ 1", gauges, lonlat=("lon", "lat"), period="date", **QUIET)
    )
    formula = f"deaths ~ {HEAT} + window({HEAT}, 1, {lags}) | fips + month"
    times["study (s)"], study = seconds(lambda: bm.Study(formula, rows, field))
    times["regression (s)"] = seconds(lambda: bm.krige_and_regress(study, family="poisson"))[0]
    return times | {"ours (s)": sum(times.values()), "peak memory (GB)": peak_gigabytes()}, study


def daily_deaths(folder, years=10, lags=7):
    with threadpool_limits(1):
        gauges, rows = tables(folder, years)
        # Neither side is timed with its imports.
        bm.fit_field, bm.krige_and_regress  # noqa: B018
        rounds = [analyse(gauges, rows, lags)[0] for _ in range(REPEATS - 1)]
        last, study = analyse(gauges, rows, lags)
        row = pd.DataFrame([*rounds, last]).median().to_dict()

        import pyfixest

        rows = rows.loc[study.index].assign(heat=study.regressors[:, 0], before=study.regressors[:, 1])
        formula = "deaths ~ heat + before | fips + month"
        pyfixest.fepois(formula, rows[:20_000])
        return row | {"pyfixest (s)": seconds(lambda: pyfixest.fepois(formula, rows), REPEATS)[0]}


def efficient_deaths(folder):
    """What the efficient weights add, once Krig-and-regress is done."""
    with threadpool_limits(1):
        both = tables(folder, 10)

        def once():
            study = analyse(*both, 7)[1]
            return seconds(
                lambda: bm.minimum_distance(study, moments="efficient", family="poisson", **QUIET)
            )[0]

        return {
            "efficient (s)": np.median([once() for _ in range(REPEATS)]),
            "peak memory (GB)": peak_gigabytes(),
        }


def function_of_a_window(folder):
    """Against a window of that function, on three years."""
    terms = {
        "function of a window (s)": "I(window(tmax_c, 0, 30) < 10)",
        "window of a function (s)": "window(I(tmax_c < 10), 0, 30)",
    }
    gauges, rows = tables(folder, 3)
    row = {}
    with threadpool_limits(1):
        for name, term in terms.items():
            field = bm.fit_field("tmax_c ~ 1", gauges, lonlat=("lon", "lat"), period="date", **QUIET)
            formula = f"deaths ~ {term} | fips + month"
            row[name] = seconds(
                lambda f=formula, own=field: bm.krige_and_regress(bm.Study(f, rows, own), family="poisson")
            )[0]
    return row
