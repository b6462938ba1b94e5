"""Each docstring gives the fault that its test guards against."""

import pandas as pd
import pytest
from scenes.one_period import assert_close, fit, kriged, tables, zoned

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_trend_fitted_to_categories_reads_numbers_at_the_sites_as_those_categories():
    """The zone's number is put in place of every dummy, and the predictions are off by several units."""
    stations, sites = zoned()
    field = fit("rain ~ zone", stations.astype({"zone": "category"}))
    expected = kriged(stations, sites, lambda table: [table["zone"] == 2, table["zone"] == 3])
    assert_close(field.predict(sites)["mean"], expected)


@pytest.mark.parametrize("transform", ["center", "scale"])
def test_a_prediction_does_not_depend_on_the_other_sites(transform):
    """A transform that occurs twice in one term is fitted again to whichever sites are asked for."""
    stations, sites = tables()
    high, mean = sites[sites["elev"] > 3.5], stations["elev"].mean()
    expected = kriged(stations, high, lambda table: [(table["elev"] - mean) ** 2])
    field = fit(f"rain ~ I({transform}(elev) * {transform}(elev))", stations)
    assert_close(field.predict(high)["mean"], expected)
    assert_close(field.predict(sites)["mean"][high.index], expected)


@pytest.mark.parametrize("term", ["soil", "C(soil)"])
def test_a_category_that_no_station_has_is_refused_by_name(term):
    """Formulaic's DataMismatchWarning escapes as an exception."""
    stations, sites = tables()
    field = fit(f"rain ~ {term}", stations.assign(soil=["clay", "sand"] * 20))
    with pytest.raises(bm.InputError, match="peat"):
        field.predict(sites.assign(soil=["clay", "peat"] * 30))


@pytest.mark.parametrize("case", ["spline-knots", "cut-categories", "date-periods"])
def test_a_loaded_field_predicts_as_the_saved_one(case, tmp_path):
    """Knots are placed again without the repeated rows; intervals and categorical dates return as text."""
    stations, sites = tables()
    formula, options = "rain ~ 1", {}
    if case == "spline-knots":
        stations = pd.concat([stations, stations.nlargest(8, "elev")])
        formula = "rain ~ bs(elev, df=5, lower_bound=1, upper_bound=5)"
    elif case == "cut-categories":
        stations, sites = (t.assign(band=pd.cut(t["elev"], [0, 2, 4, 6])) for t in (stations, sites))
        formula = "rain ~ band"
    else:
        days = pd.to_datetime(["2020-01-01", "2020-02-01"])
        stations, sites = (t.assign(day=pd.Categorical(days[t.index % 2])) for t in (stations, sites))
        options = {"period": "day"}
    field = fit(formula, stations, **options)
    field.save(tmp_path / "field.nc")
    assert_close(bm.load(tmp_path / "field.nc").predict(sites), field.predict(sites))


def test_a_trend_may_have_an_unused_level():
    """The level's empty dummy makes the field unfit: "collinear trend terms"."""
    stations, sites = zoned()
    levels = {"zone": pd.CategoricalDtype([1, 2, 3, 4])}
    found = fit("rain ~ zone", stations.astype(levels)).predict(sites.astype(levels))["mean"]
    assert_close(found, kriged(stations, sites, lambda table: [table["zone"] == 2, table["zone"] == 3]))


@pytest.mark.parametrize("spline", ["cr(elev, df=3)", "bs(elev, df=4)"])
def test_a_trend_may_be_a_spline(spline):
    """cr is refused as collinear with the intercept, and bs at any site a hair above the highest station."""
    stations, sites = tables()
    sites["elev"] = sites["elev"].clip(stations["elev"].min(), stations["elev"].max())
    sites.loc[0, "elev"] = stations["elev"].max() + 1e-4
    # Whatever its knots, a spline holds every straight line, so Kriging carries one over exactly.
    steeper = stations.assign(rain=stations["rain"] + 2 * stations["elev"])
    plain, tilted = (fit(f"rain ~ {spline}", table).predict(sites) for table in (stations, steeper))
    assert_close(tilted["mean"] - plain["mean"], 2 * sites["elev"], atol=1e-3)
