import numpy as np
import pytest
from scenes.worlds import XY, World, skewed_rain, slope, split, unbounded_fit

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_response_at_a_bins_edge_is_that_bins_slope_under_a_log_field():
    gauges, farms = skewed_rain()
    field = bm.fit_field("log(rain) ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ bins(rain, [300, 400, 500]) | year", farms, field))
    found = fit.response("rain", at=[300, 400, 500], reference=250)
    np.testing.assert_allclose(found["estimate"], fit.summary(controls=False)["estimate"])


def test_a_response_keeps_the_scale_of_a_standardised_field():
    gauges, farms = skewed_rain()

    def change(term):
        field = bm.fit_field(f"{term} ~ 1", gauges, period="year", **XY)
        fit = bm.krige_and_regress(bm.Study(f"crop ~ {term} | year", farms, field))
        return fit.response("rain", at=[410], reference=400)["estimate"].item()

    right = change("rain")
    assert change("scale(rain)") == pytest.approx(right, rel=1e-3)


def test_a_response_holds_another_field_at_its_readings_mean():
    world = World(gauges=70, farms=50, periods=6)
    data = world.data.assign(rain=np.exp(world.data["z"]), heat=world.field())
    gauges, farms = split(data.assign(crop=data["rain"] * data["heat"] + world.noise(0.1)), "rain", "heat")
    fields = [bm.fit_field(f"{term} ~ 1", gauges, period="year", **XY) for term in ("log(rain)", "heat")]
    study = bm.Study("crop ~ rain:heat | year", farms, fields)
    fit = bm.krige_and_regress(study)
    default, stated = (
        fit.response("heat", at=[1], reference=0, given=given)["estimate"].item()
        for given in (None, {"rain": np.exp(study.readings.values(0)).mean()})
    )
    assert default == pytest.approx(stated, rel=1e-6)


@pytest.mark.parametrize(("modifier", "at"), [("wet", 0.8), ("log(wet)", np.log(0.8)), ("center(wet)", None)])
def test_a_response_is_given_a_number_that_multiplies_the_field(modifier, at):
    gauges, farms = skewed_rain()
    farms = farms.assign(wet=np.random.default_rng(0).uniform(0.1, 1, len(farms)))
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study(f"crop ~ rain * {modifier} | year", farms, field))
    weights = [1, 0.8 - farms["wet"].mean() if at is None else at]
    found = fit.response("rain", at=[3], reference=2, given={"wet": 0.8})["estimate"].item()
    assert found == pytest.approx(fit.summary(controls=False)["estimate"] @ weights)


def test_a_response_in_logs_goes_on_below_the_readings():
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ log(rain) | year", farms, field))
    found = fit.response("rain", at=[50], reference=400)["estimate"].item()
    assert found == pytest.approx(slope(fit, "log(rain)") * np.log(50 / 400))


def test_a_response_keeps_the_brackets_of_a_logical_term():
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ I(((rain > 350) & (rain < 450)) == 0) | year", farms, field))
    found = fit.response("rain", at=[300], reference=400)["estimate"].item()
    assert found == pytest.approx(fit.summary()["estimate"].iloc[0])


def test_a_response_refuses_a_lag_that_the_formula_lacks():
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ rain | year", farms, field))
    with pytest.raises(bm.InputError):
        fit.response("rain", at=[500], reference=400, lags=[3])


def test_a_contrast_of_an_unbounded_slope_is_unbounded():
    fit, loose = unbounded_fit()
    found = fit.contrast(dict.fromkeys(fit.terms, 1e-9) | {loose: 1})
    assert np.isinf(found["lower"].item())


def test_a_paper_table_marks_a_standard_error_whose_interval_is_unbounded():
    assert "[-inf, inf]" in bm.paper_table(unbounded_fit()[0])
