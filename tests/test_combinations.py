"""Features that are right alone must be right together. Where a refusal would do as well, it is accepted."""

import contextlib
import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")

XY = {"xy": ("x", "y")}
KNOWN = {"fixed": {"sill": 1, "range": 25, "nugget": 0}, **XY}
QUIET = {"methods": ["krige"], "random_seed": 0, "progressbar": False}


class World:
    """A panel of gauges and farms on a square, with a standard field in column z."""

    def __init__(self, seed=0, gauges=50, farms=40, periods=8):
        self.rng, self.periods, count = np.random.default_rng(seed), periods, gauges + farms
        self.points = self.rng.uniform(0, 100, (count, 2))
        self.data = pd.DataFrame(np.tile(self.points, (periods, 1)), columns=["x", "y"]).assign(
            id=np.tile(np.arange(count), periods), year=np.repeat(1990 + np.arange(periods), count)
        )
        self.data["z"], self.data["gauge"] = self.field(), self.data["id"] < gauges

    def draws(self, count, length=25.0):
        covariance = np.exp(-cdist(self.points, self.points) / length) + 1e-9 * np.eye(len(self.points))
        return self.rng.standard_normal((count, len(self.points))) @ np.linalg.cholesky(covariance).T

    def field(self, persistence=0.0, length=25.0):
        values = self.draws(self.periods, length)
        for t in range(1, self.periods):
            values[t] = persistence * values[t - 1] + np.sqrt(1 - persistence**2) * values[t]
        return values.ravel()

    def pattern(self, length=25.0):
        return np.tile(self.draws(1, length)[0], self.periods)

    def noise(self, size=1.0):
        return size * self.rng.standard_normal(len(self.data))


def split(data, *hidden):
    return data[data["gauge"]].copy(), data[~data["gauge"]].drop(columns=list(hidden))


def slope(fit, term, column="estimate"):
    return fit.summary().loc[term, column]


def may_refuse():
    return contextlib.suppress(bm.InputError)


def skewed_rain():
    world = World()
    data = world.data.assign(rain=np.round(400 * np.exp(0.3 * world.data["z"])))
    return split(data.assign(crop=0.01 * data["rain"] + world.noise(0.3)), "rain")


def persistent_panel():
    world = World(gauges=25, farms=100, periods=30)
    data = world.data.assign(rain=world.field(0.7), soil=world.pattern(), age=world.noise())
    return split(data.assign(crop=data["rain"] + 2 * world.field(0.8)), "rain", "soil")


# Slopes


def test_a_lag_reads_the_trend_variable_of_its_own_period():
    world = World(periods=10)
    data = world.data.assign(satellite=world.field(length=15), crop=world.noise())
    gauges, farms = split(data.assign(rain=5 + data["satellite"] + 0.5 * data["z"]), "rain")
    field = bm.fit_field("rain ~ satellite", gauges, period="year", **XY)
    before = field.predict(farms)["mean"].groupby(farms["id"]).shift(1)
    with may_refuse():
        kriged = bm.Study("crop ~ lag(rain, 1) | id + year", farms, field).kriged["lag(rain, 1)"]
        np.testing.assert_allclose(kriged, before[kriged.index], atol=1e-6)


def test_a_control_that_only_the_places_hold_is_averaged_over_them():
    world = World(gauges=80, farms=300, periods=1)
    data = world.data.assign(elevation=world.noise(), district=lambda d: d["x"] // 12.5 * 8 + d["y"] // 12.5)
    gauges, places = split(data.assign(rain=5 + data["elevation"] + data["z"]))
    means = places.groupby("district", as_index=False)[["rain", "elevation"]].mean()
    means["crop"] = means["rain"] + 2 * means["elevation"] + 0.1 * world.rng.standard_normal(len(means))
    field = bm.fit_field("rain ~ elevation", gauges, **XY)
    joined = {"places": places[["district", "x", "y", "elevation"]], "on": "district"}
    rows = means[["district", "crop"]].assign(height=means["elevation"])
    right = bm.krige_and_regress(bm.Study("crop ~ rain + height", rows, field, **joined))
    with may_refuse():
        found = bm.krige_and_regress(bm.Study("crop ~ rain + elevation", rows, field, **joined))
        assert slope(found, "rain") == pytest.approx(slope(right, "rain"), rel=1e-6)


def test_a_logit_with_place_effects_in_a_short_panel_is_unbiased_or_warns():
    found, warned = [], []
    with may_refuse():
        for seed in range(12):
            world = World(seed, gauges=100, farms=400, periods=3)
            data = world.data.assign(rain=world.data["z"])
            data["sick"] = 1 * (world.rng.random(len(data)) < 1 / (1 + np.exp(-data["rain"])))
            gauges, farms = split(data, "rain")
            field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
            fit = bm.krige_and_regress(bm.Study("sick ~ rain | id + year", farms, field), family="bernoulli")
            found.append(slope(fit, "rain"))
            warned.append(bool(fit.warnings))
        assert all(warned) or np.mean(found) == pytest.approx(1, abs=0.25)


def test_months_spelt_with_two_digit_years_lag_by_a_month():
    world = World(gauges=25, farms=15, periods=36)
    data = world.data.assign(rain=world.data["z"])
    data["crop"] = data.groupby("id")["rain"].shift(1).fillna(0) + world.noise(0.3)

    def fitted(spelling):
        months = np.array(pd.date_range("2005-01-01", periods=36, freq="MS").strftime(spelling))
        gauges, farms = split(data.assign(month=months[data["year"] - 1990]), "rain")
        field = bm.fit_field("rain ~ 1", gauges, period="month", **KNOWN)
        return slope(
            bm.krige_and_regress(bm.Study("crop ~ lag(rain, 1) | month", farms, field)), "lag(rain, 1)"
        )

    right = fitted("%Y-%m")
    with may_refuse():
        assert fitted("%b-%y") == pytest.approx(right, rel=1e-6)


def test_a_reading_on_a_threshold_stays_on_it_under_a_log_field():
    world = World(gauges=60, farms=1, periods=10)
    data = world.data.assign(rain=np.maximum(np.round(4 * np.exp(0.5 * world.data["z"])), 1))
    gauges = split(data.assign(crop=(data["rain"] >= 5) + world.noise(0.1)))[0]
    field = bm.fit_field("log(rain) ~ 1", gauges, period="year", nugget=False, lasting=False, **XY)
    kriged = bm.Study("crop ~ I(rain >= 5) | year", gauges.drop(columns="rain"), field).kriged
    np.testing.assert_allclose(kriged.iloc[:, 0], 1.0 * (gauges["rain"] >= 5), atol=1e-6)


def test_two_steps_and_the_posterior_mean_one_thing_by_a_function_of_a_field():
    pm = pytest.importorskip("pymc")
    world = World(gauges=30, farms=8, periods=1)
    data = world.data.assign(rain=np.exp(0.6 * world.data["z"] + world.noise(0.6)), crop=world.noise())
    gauges, farms = split(data, "rain")
    field = bm.fit_field("log(rain) ~ 1", gauges, fixed={"sill": 0.36, "range": 25, "nugget": 0.36}, **XY)
    study = bm.Study("crop ~ rain", farms, field)
    model = bm.joint_model(study, errors="independent", priors={"mean": float(field.params["mean"])})
    given = pm.do(model, {"stations": model["readings"].get_value()})
    rain = np.exp(pm.draw(given["true_value"], 1500, random_seed=0, mode="FAST_COMPILE"))
    assert study.kriged["rain"].mean() == pytest.approx(rain.mean(), rel=0.05)


def test_the_order_of_terms_does_not_change_a_calibrated_slope():
    world = World(gauges=60, farms=60, periods=12)
    data = world.data.assign(rain=5 + world.data["z"] + np.repeat(3 * world.rng.standard_normal(12), 120))
    data["soil"] = world.pattern()
    data["crop"] = (
        data["soil"] + data["rain"] - 0.1 * data["rain"] ** 2 + (data["rain"] > 5) + world.noise(0.3)
    )
    gauges, farms = split(data, "rain", "soil")
    fields = [
        bm.fit_field("rain ~ 1", gauges, period="year", **XY),
        bm.fit_field("soil ~ 1", gauges[gauges["year"] == 1990], **XY),
    ]
    first, second = (
        slope(bm.krige_and_regress(bm.Study(f"crop ~ {terms} | year", farms, fields)), "rain")
        for terms in ("soil + rain + I(rain > 5)", "rain + I(rain > 5) + soil")
    )
    assert first == pytest.approx(second, rel=1e-6)


def test_calibration_keeps_place_effects_when_a_trend_variable_changes_over_time():
    world = World(gauges=60, farms=60, periods=12)
    data = world.data.assign(elevation=world.pattern())
    data["rain"] = 5 + 0.3 * data["elevation"] + data["z"] + 3 * world.pattern()
    gauges, farms = split(data.assign(crop=(data["rain"] > 5) + world.noise(0.3)), "rain")
    field = bm.fit_field("rain ~ elevation", gauges, period="year", **XY)
    steady, moving = (
        slope(bm.krige_and_regress(bm.Study("crop ~ I(rain > 5) | id + year", rows, field)), "I(rain > 5)")
        for rows in (farms, farms.assign(elevation=farms["elevation"] + 1e-9 * (farms["year"] - 1990)))
    )
    assert moving == pytest.approx(steady, rel=1e-4)


def test_a_nearly_singular_calibration_of_several_terms_warns():
    world = World(21, gauges=50, farms=60, periods=10)
    data = world.data.assign(rain=world.data["z"], crop=(world.data["z"] >= 0) + world.noise(0.3))
    gauges, farms = split(data, "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    study = bm.Study("crop ~ bins(rain, [-1, -0.5, 0, 0.5, 1]) | id + year", farms, field)
    fits = [bm.krige_and_regress(study), bm.krige_and_regress(study, calibrate=False)]
    default, plain = (fit.response("rain", at=[0.6], reference=-0.4)["se"].item() for fit in fits)
    assert fits[0].warnings or default < 10 * plain


# Standard errors and warnings


def test_a_yearly_field_beside_a_monthly_one_keeps_its_standard_error():
    world = World(gauges=20, farms=150, periods=120)
    step = world.data["year"] - 1990
    data = world.data.assign(year=1990 + step // 6, month=step % 6 + 1, rain=world.data["z"])
    data["heat"], shocks = (np.repeat(world.draws(20), 6, axis=0).ravel() for _ in range(2))
    data["crop"] = data["rain"] + data["heat"] + 2 * shocks + world.noise(0.3)
    gauges, farms = split(data, "rain", "heat")
    rain = bm.fit_field("rain ~ 1", gauges, period=["year", "month"], **KNOWN)
    heat = bm.fit_field("heat ~ 1", gauges[gauges["month"] == 1], period="year", **KNOWN)
    alone = bm.krige_and_regress(bm.Study("crop ~ heat | id + year^month", farms, heat))
    both = bm.krige_and_regress(bm.Study("crop ~ rain + heat | id + year^month", farms, [rain, heat]))
    assert slope(both, "heat", "se") > 0.8 * slope(alone, "heat", "se")


def test_the_spelling_of_periods_does_not_shorten_a_standard_error_in_silence():
    gauges, farms = persistent_panel()
    fits = []
    for spell in (str, lambda year: f"{year}/{(year + 1) % 100:02d}"):
        field = bm.fit_field(
            "rain ~ 1", gauges.assign(year=gauges["year"].map(spell)), period="year", **KNOWN
        )
        rows = farms.assign(year=farms["year"].map(spell))
        fits.append(bm.krige_and_regress(bm.Study("crop ~ rain | id + year", rows, field)))
    plain, spelt = (slope(fit, "rain", "se") for fit in fits)
    assert len(fits[1].warnings) > len(fits[0].warnings) or spelt == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("term", ["I(rain / 100)", "log(rain)"])
def test_a_trend_that_drives_any_term_is_warned_of(term):
    world = World(gauges=80, farms=100, periods=1)
    data = world.data.assign(elevation=world.pattern(40))
    data["rain"] = 10 + 2 * data["elevation"] + 0.5 * data["z"]
    gauges, farms = split(data.assign(crop=data["rain"] + world.pattern(40)), "rain")
    field = bm.fit_field("rain ~ elevation", gauges, **XY)
    bare, other = (bm.krige_and_regress(bm.Study(f"crop ~ {own}", farms, field)) for own in ("rain", term))
    assert any("its trend" in text for text in bare.warnings)
    assert any("its trend" in text for text in other.warnings)


def test_the_posterior_of_a_curved_term_warns_when_the_gauges_contradict_the_field():
    pytensor = pytest.importorskip("pytensor")
    world = World(gauges=50, farms=4, periods=4)
    data = world.data.assign(rain=world.data["z"] + world.noise(), crop=world.data["z"] + world.noise(0.3))
    gauges, farms = split(data, "rain")
    study = bm.Study(
        "crop ~ rain + I(rain**2)", farms, bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    )
    assert any("At the gauges" in text for text in bm.krige_and_regress(study, calibrate=False).warnings)
    short = {"draws": 20, "tune": 10, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = bm.sample_posterior(study, errors="independent", sampler="nuts", **short)
    assert any("At the gauges" in text for text in fit.warnings)


# Responses, contrasts and tables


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
    with may_refuse():
        assert change("scale(rain)") == pytest.approx(right, rel=1e-3)


def test_a_response_holds_another_field_at_its_readings_mean():
    world = World(gauges=70, farms=50, periods=6)
    data = world.data.assign(rain=np.exp(world.data["z"]), heat=world.field())
    gauges, farms = split(data.assign(crop=data["rain"] * data["heat"] + world.noise(0.1)), "rain", "heat")
    fields = [bm.fit_field(f"{term} ~ 1", gauges, period="year", **XY) for term in ("log(rain)", "heat")]
    fit = bm.krige_and_regress(bm.Study("crop ~ rain:heat | year", farms, fields))
    default, stated = (
        fit.response("heat", at=[1], reference=0, given=given)["estimate"].item()
        for given in (None, {"rain": gauges["rain"].mean()})
    )
    assert default == pytest.approx(stated, rel=1e-6)


def test_a_response_in_logs_goes_on_below_the_readings():
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ log(rain) | year", farms, field))
    with may_refuse():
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


def unbounded_fit():
    world = World(gauges=25, farms=40, periods=1)
    data = world.data.assign(rain=world.pattern(60), side=np.where(world.data["x"] > 50, "east", "west"))
    gauges, farms = split(data.assign(crop=data["rain"] + world.pattern(60)), "rain")
    field = bm.fit_field("rain ~ 1", gauges, fixed={"sill": 1, "range": 60, "nugget": 0}, **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ rain:side + side", farms, field))
    table = fit.summary(controls=False)
    return fit, table.index[np.isinf(table["lower"])][0]


def test_a_contrast_of_an_unbounded_slope_is_unbounded_or_warns():
    fit, loose = unbounded_fit()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = fit.contrast(dict.fromkeys(fit.terms, 1e-9) | {loose: 1})
    assert np.isinf(found["lower"].item()) or any(issubclass(w.category, bm.MisalignWarning) for w in said)


def test_a_paper_table_marks_a_standard_error_whose_interval_is_unbounded():
    fit, loose = unbounded_fit()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        text = bm.paper_table(fit)
    marked = "unbounded" in text.lower() or "inf" in text
    assert marked or any(issubclass(w.category, bm.MisalignWarning) for w in said)


# Validation


def test_validation_plants_the_studys_own_periods():
    world = World(gauges=60, farms=30, periods=25)
    data = world.data.assign(rain=world.data["z"], crop=world.data["z"] + world.field())
    gauges, farms = split(data, "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    study = bm.Study("crop ~ rain", farms[farms["year"] == 2000], field)
    own = slope(bm.krige_and_regress(study), "rain", "se")
    assert bm.validate(study, runs=10, **QUIET)["median_se"].item() > 0.6 * own


def test_validation_matches_each_estimate_with_its_own_truth():
    world = World(gauges=120, farms=80, periods=6)
    data = world.data.assign(rain=world.data["z"], heat=world.field())
    data["sex"] = world.rng.choice(["f", "m"], len(data))
    data["crop"] = data["rain"] + 3 * data["heat"] - 2 * data["rain"] * data["heat"] + world.noise(0.3)
    gauges, farms = split(data, "rain", "heat")
    fields = [bm.fit_field(f"{term} ~ 1", gauges, period="year", **KNOWN) for term in ("rain", "heat")]
    study = bm.Study("crop ~ rain:heat + rain:sex + heat:sex + sex | year", farms, fields)
    assert bm.validate(study, runs=6, **QUIET)["bias"].abs().max() < 1


def test_validation_takes_fields_on_different_periods():
    world = World(gauges=40, farms=30, periods=12)
    step = world.data["year"] - 1990
    data = world.data.assign(year=1990 + step // 3, month=step % 3 + 1, rain=world.data["z"])
    data["heat"] = np.repeat(world.draws(4), 3, axis=0).ravel()
    gauges, farms = split(data.assign(crop=data["rain"] + data["heat"] + world.noise(0.3)), "rain", "heat")
    rain = bm.fit_field("rain ~ 1", gauges, period=["year", "month"], **KNOWN)
    heat = bm.fit_field("heat ~ 1", gauges[gauges["month"] == 1], period="year", **KNOWN)
    study = bm.Study("crop ~ rain + heat | year^month", farms, [rain, heat])
    with may_refuse():
        assert bm.validate(study, runs=2, **QUIET)["failed"].sum() == 0


# Untrusted formulas and files


def saved_field(path):
    field = bm.fit_field("rain ~ 1", skewed_rain()[0].head(100), period="year", **KNOWN)
    return field.save(path)


def peak_while_loading(path):
    tracemalloc.start()
    try:
        with contextlib.suppress(bm.MisalignError):
            bm.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_nested_windows_are_refused_before_they_are_expanded(tmp_path):
    formula = "crop ~ window(window(window(rain, 0, 399), 0, 399), 0, 399)"
    farms, field = skewed_rain()[1], bm.load(saved_field(tmp_path / "field.nc"))
    tracemalloc.start()
    try:
        with pytest.raises(bm.InputError, match="window"):
            bm.Study(formula, farms, field)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_one_long_label_in_a_saved_file_does_not_fill_memory(tmp_path):
    h5netcdf, h5py = pytest.importorskip("h5netcdf"), pytest.importorskip("h5py")
    path = saved_field(tmp_path / "field.nc")
    bm.load(path)
    with h5netcdf.File(path, "a") as file:
        group = file.create_group("extra")
        group.dimensions = {"n": 2000}
        labels = group.create_variable("labels", ("n",), dtype=h5py.string_dtype())
        labels[:] = np.array(["a" * 20_000] + [""] * 1999, dtype=object)
    assert peak_while_loading(path) < 300 * path.stat().st_size


def test_a_saved_fields_formula_cannot_ask_for_more_columns_than_it_has_readings(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = saved_field(tmp_path / "field.nc")
    bm.load(path)
    with h5py.File(path, "a") as file:
        metadata = json.loads(file.attrs["bayes_misalign_metadata"])
        metadata["settings"]["formula"] = "rain ~ bs(x, df=150):bs(y, df=150)"
        file.attrs["bayes_misalign_metadata"] = json.dumps(metadata)
    assert peak_while_loading(path) < 1000 * path.stat().st_size


def test_a_geojson_file_cannot_read_another_file(tmp_path):
    pytest.importorskip("geopandas")
    (tmp_path / "other.csv").write_text("a,b\nmarker,1\n")
    (tmp_path / "places.geojson").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{tmp_path / "other.csv"}'
        "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    with pytest.raises(bm.InputError):
        bm.read_table(tmp_path / "places.geojson")


@pytest.mark.parametrize("term", ["lag(rain, 10**19)", "I(rain**'a')"])
def test_an_absurd_term_is_an_input_error(term):
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    with pytest.raises(bm.InputError):
        bm.Study(f"crop ~ {term}", farms, field)
