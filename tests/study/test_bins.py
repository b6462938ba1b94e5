import pytest
from scenes.reported import fit, near, panel, steps, study

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_bins_with_both_outer_edges():
    farms, gauges, clean = steps()
    formula = "crop ~ bins(rain, [0, 45, 55, 200]) | farm + t"
    near(fit(farms, gauges, formula), clean, 1e-6)


def test_bins_with_an_edge_below_all_readings():
    farms, gauges, _ = steps()
    result = fit(farms, gauges, "crop ~ bins(rain, [0, 45, 55]) | farm + t")
    assert any("the reference of bins(rain, [0, 45, 55]) is the bin 55 up" in note for note in result.notes)


def test_knot_outside_the_readings():
    farms, gauges, _ = steps()
    assert len(study(farms, gauges, "crop ~ bs(rain, knots=[40, 50]) | t").terms) == 5, "the clean twin fails"
    with pytest.raises(bm.InputError, match="(outside|bound|range|above|beyond)"):
        study(farms, gauges, "crop ~ bs(rain, knots=[50, 200]) | t")


def test_response_at_a_lag_that_the_formula_lacks():
    farms, gauges = panel()
    result = fit(farms.query("t > 0"), gauges, "crop ~ rain + lag(rain, 1) | farm")

    def response(lag):
        return result.response("rain", at=[60], reference=50, lags=[lag])["estimate"].iloc[0]

    assert response(0) == pytest.approx(10, abs=2), "the clean twin fails"
    with pytest.raises(bm.InputError, match="no lag 2 of rain"):
        response(2)
