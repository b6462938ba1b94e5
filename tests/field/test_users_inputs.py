import numpy as np
import pandas as pd
import pytest
from scenes.farms import XY, field, panel, random_grid, regress
from scipy.spatial.distance import cdist

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_fitted_field_does_not_follow_later_edits_of_its_grid():
    farms, gauges = panel()
    satellite = random_grid(year=2000 + np.arange(6))
    gauges["rain"] += 3 * bm.sample_grid(satellite, gauges, xy=XY, period="year")
    rain = field(gauges, "rain ~ satellite", grids={"satellite": satellite})
    before = rain.predict(farms)["mean"].to_numpy()

    satellite *= 10

    assert rain.predict(farms)["mean"].to_numpy() == pytest.approx(before)


def test_the_gauges_unit_does_not_decide_whether_a_daily_grid_is_summed():
    _, gauges = panel()
    satellite = random_grid(time=pd.date_range("2000-01-01", "2005-12-31"))
    gauges["rain"] += bm.sample_grid(satellite, gauges, xy=XY, period="year", combine="sum")

    def coefficient(mm_per_unit):
        readings = gauges.assign(rain=gauges["rain"] / mm_per_unit)
        fitted = field(readings, "rain ~ satellite", grids={"satellite": satellite})
        return fitted.params["satellite"] * mm_per_unit

    assert coefficient(25.4) == pytest.approx(coefficient(1), rel=1e-3)


@pytest.mark.slow
def test_covariance_families_are_ranked_by_one_kind_of_likelihood():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (1210, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 2) + 0.3 * np.eye(len(points)))
    gauges = pd.DataFrame(points, columns=list(XY)).assign(rain=root @ rng.standard_normal(len(points)))
    fitted = bm.fit_field("rain ~ 1", gauges, xy=XY)

    def is_by(approximation, family, row):
        held = row[["sill", "range", "nugget"]].to_dict()
        options = {"covariance": family, "fixed": held, "approximation": approximation}
        return abs(bm.fit_field("rain ~ 1", gauges, xy=XY, **options).loglik - row["loglik"]) < 0.01

    table = bm.rank_covariances(fitted, families=["exponential", "gaussian"])
    assert all(is_by("vecchia", family, row) for family, row in table.iterrows())


def test_an_unused_gauge_column_named_share_changes_no_slope():
    farms, gauges = panel()
    forest = np.random.default_rng(1).uniform(0.7, 1, 30)[gauges["place"]]

    def curvature(**columns):
        result = regress("crop ~ rain + I(rain**2)", farms, field(gauges.assign(**columns)))
        return result.summary(controls=False)["estimate"].to_numpy()

    assert curvature(forest=forest) == pytest.approx(curvature())

    assert curvature(share=forest) == pytest.approx(curvature())
