import numpy as np
import pytest
from scenes.downloads import conditional_poisson_error, one_town, panel, two_way

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_two_way_clusters_give_a_curve_no_error_of_zero():
    """An indefinite two-way covariance is repaired, so every point of a curve has an error."""
    fit = two_way("y ~ ns(x, df=4) | place + year", *panel(19, 10, 8))
    assert fit.response("x", at=np.linspace(-2, 2, 41), reference=0.05)["se"].min() > 0


def test_joint_test_under_two_way_clusters():
    """With 30 clusters each way, a spline's joint test has a p-value."""
    fit = two_way("y ~ ns(x, df=8) | place + year", *panel(2, 30, 30))
    assert 0 <= fit.joint_test(list(fit.terms))["p_value"].item() < 0.05


def test_two_way_clusters_with_dummies_for_years():
    """Years as dummies give the slope about the same two-way error as years after the bar."""
    rows, field = panel(1, 30, 30)
    absorbed = two_way("y ~ x | place + year", rows, field).summary().loc["x", "se"]
    assert two_way("y ~ x + C(year) | place", rows, field).summary().loc["x", "se"] == pytest.approx(
        absorbed, rel=0.15
    )


def test_poisson_errors_in_a_case_crossover():
    """The Poisson errors of a time-stratified design are those of the conditional likelihood."""
    rows, grid = one_town(2, 730)
    fit = bm.krige_and_regress(
        bm.Study("deaths ~ heat | stratum", rows, bm.grid_field(grid)), family="poisson", se="naive"
    )
    assert fit.summary().loc["heat", "se"] == pytest.approx(
        conditional_poisson_error(rows, "deaths", "stratum"), rel=0.01
    )
