"""Against the fastest peers, on the same data and one thread."""

import copy

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import QUIET, REPEATS, peak_gigabytes, seconds, wavy_field

import bayes_misalign as bm


def network(stations, places, rng):
    table = pd.DataFrame(rng.uniform(0, 1000, (stations + places, 2)), columns=["x", "y"])
    table["rain"] = wavy_field(table.to_numpy(), rng)
    return table[:stations].assign(rain=lambda t: t["rain"] + 0.3 * rng.standard_normal(stations)), table[
        stations:
    ]


def against_gpboost(stations):
    """Fit, then predict means and variances at 5,000 sites."""
    import gpboost

    gauges, sites = network(stations, 5_000, np.random.default_rng(1))

    def ours():
        return bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), **QUIET).predict(sites)["mean"]

    def theirs():
        model = gpboost.GPModel(
            gp_coords=gauges[["x", "y"]].to_numpy(),
            cov_function="exponential",
            gp_approx="vecchia",
            num_parallel_threads=1,
        )
        model.fit(gauges["rain"].to_numpy(), np.ones((stations, 1)))
        return model.predict(
            gp_coords_pred=sites[["x", "y"]].to_numpy(), X_pred=np.ones((5_000, 1)), predict_var=True
        )["mu"]

    runs, row = {"GPBoost": theirs, "ours": ours}, {}
    bm.fit_field("rain ~ 1", gauges[:50], xy=("x", "y"))
    with threadpool_limits(1):
        for name, run in runs.items():
            row[f"{name} (s)"], predicted = seconds(run, REPEATS)
            row[f"{name}, RMSE"] = float(np.sqrt(np.mean((predicted - sites["rain"]) ** 2)))
    return row | {"peak memory (GB)": peak_gigabytes()}


def against_pyfixest(_):
    """A million rows at 5,000 places, two absorbed effects, and clustered errors."""
    import pyfixest

    rng, rows, row = np.random.default_rng(1), 1_000_000, {}
    gauges, sites = network(500, 5_000, rng)
    place = rng.integers(5_000, size=rows)
    people = (
        sites.iloc[place]
        .reset_index(drop=True)
        .assign(district=place % 500, cohort=rng.integers(40, size=rows))
    )
    people = people.assign(
        outcome=people["rain"] + rng.standard_normal(rows), count=rng.poisson(np.exp(0.2 * people["rain"]))
    )
    field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"))
    people["rain"] = field.predict(sites)["mean"].to_numpy()[place]
    for family, outcome, peer in (
        ("gaussian", "outcome", pyfixest.feols),
        ("poisson", "count", pyfixest.fepois),
    ):
        formula = f"{outcome} ~ rain | district + cohort"

        def ours(formula=formula, family=family):
            # A copy of a field has forgotten its Kriging.
            return bm.krige_and_regress(
                bm.Study(formula, people, copy.copy(field)), se="cluster", cluster="district", family=family
            )

        with threadpool_limits(1):
            peer(formula, people[:20_000])
            row[f"pyfixest, {family} (s)"], theirs = seconds(
                lambda f=formula, p=peer: p(f, people, vcov={"CRV1": "district"}), REPEATS
            )
            row[f"ours, {family} (s)"], result = seconds(ours, REPEATS)
        np.testing.assert_allclose(result.summary().iloc[0, :2], theirs.tidy().iloc[0, :2], rtol=1e-4)
    return row | {"peak memory (GB)": peak_gigabytes()}
