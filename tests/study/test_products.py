"""A gridded product in the trend, from the fit to the command."""

from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from helpers import TRUE_PANEL, dummies, panel_covariance, quietly, slopes
from scipy.ndimage import gaussian_filter

import bayes_misalign as bm

XY, YEARS, CENTRES = {"xy": ("x", "y")}, np.arange(1990, 2014), np.arange(0.25, 12, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore:.*look like degrees")


def smooth(rng, width, count=len(YEARS)):  # noqa: B008
    values = gaussian_filter(rng.standard_normal((count, 24, 24)), (0, width, width), mode="wrap")
    return xr.DataArray(values / values.std(), {"year": YEARS[:count], "y": CENTRES, "x": CENTRES})


def at(grid, table):
    return grid.sel(
        {dim: xr.DataArray(table[dim].to_numpy()) for dim in grid.dims}, method="nearest"
    ).to_numpy()


@pytest.fixture(scope="module")
def world():
    """Rain is half of the product, plus a field that the product misses. The slope is 1."""
    rng = np.random.default_rng(0)
    grids = {"satellite": 20 + 2 * smooth(rng, 1), "height": smooth(rng, 2, 1).isel(year=0, drop=True)}
    places = pd.DataFrame(rng.uniform(1, 11, (70, 2)), columns=["x", "y"]).rename_axis("id").reset_index()
    table = places.merge(pd.DataFrame({"year": YEARS}), how="cross")
    table = table.assign(**{name: at(grid, table) for name, grid in grids.items()})
    table["rain"] = (
        0.5 * table["satellite"]
        + table["height"]
        + at(smooth(rng, 4), table)
        + rng.normal(0, 0.2, len(table))
    )
    table["crop"] = table["rain"] + rng.standard_normal(len(table))
    gauges = table[(table["id"] < 30) & (rng.random(len(table)) < 0.9)]
    farms = table[table["id"] >= 30].drop(columns="rain")
    field = bm.fit_field(
        "rain ~ satellite + height", gauges.drop(columns=list(grids)), grids=grids, period="year", **XY
    )
    bare = farms.drop(columns=list(grids))
    study = bm.Study("crop ~ rain | id + year", bare, field)
    return SimpleNamespace(grids=grids, gauges=gauges, farms=farms, bare=bare, field=field, study=study)


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize(
    ("sharing", "shared"), [("auto", ["satellite"]), (["height"], ["satellite", "height"]), (False, [])]
)
def test_shared_coefficients_give_the_dense_universal_kriging(world, lasting, sharing, shared):
    gauges, farms = (table[table["year"] < 1995] for table in (world.gauges, world.farms))
    fixed = {name: value for name, value in TRUE_PANEL.items() if lasting or "lasting" not in name}
    field = bm.fit_field(
        "rain ~ satellite + height", gauges, period="year", fixed=fixed, shared_trend=sharing, **XY
    )

    def design(table):
        years = dummies(table, "year")
        return np.hstack(
            [years, *(table[[n]].to_numpy() * (1 if n in shared else years) for n in world.grids)]
        )

    options = {} if lasting else {"lasting": {"sill": 0, "range": 1, "nugget": 0}}
    K, C = (
        panel_covariance(gauges, gauges, nuggets=True, **options),
        panel_covariance(farms, gauges, **options),
    )
    S, readings = design(gauges), gauges["rain"].to_numpy()
    system, right = np.block([[K, S], [S.T, np.zeros((S.shape[1],) * 2)]]), np.hstack([C, design(farms)])
    solved = np.linalg.solve(system, right.T).T
    found = field.predict(farms)
    np.testing.assert_allclose(found["mean"], solved[:, : len(K)] @ readings, rtol=1e-7)
    np.testing.assert_allclose(found["variance"], 1 + 2 * lasting - (solved * right).sum(axis=1), rtol=1e-6)
    coefficients = np.linalg.solve(system, np.r_[readings, np.zeros(S.shape[1])])[len(K) :]
    np.testing.assert_allclose(field.trend["Intercept"], coefficients[:5], rtol=1e-6)
    np.testing.assert_allclose(
        field.trend["satellite"], coefficients[5] if shared else coefficients[5:10], rtol=1e-6
    )


def test_a_grid_gives_what_its_columns_give_and_warns_of_nothing(world):
    field = bm.fit_field("rain ~ satellite + height", world.gauges, period="year", **XY)
    by_column = bm.krige_and_regress(bm.Study("crop ~ rain | id + year", world.farms, field))
    np.testing.assert_allclose(slopes(bm.krige_and_regress(world.study)), slopes(by_column), rtol=1e-8)
    assert world.field.params["satellite"] == pytest.approx(0.5, abs=0.05)


def test_a_lag_reads_the_grid_in_a_period_that_has_no_outcomes(world):
    rows = world.bare[world.bare["year"] % 3 == 0]
    study = bm.Study("crop ~ lag(rain, 1) + window(rain, 1, 2) | id + year", rows, world.field)
    before = [world.field.predict(rows.assign(year=rows["year"] - k))["mean"] for k in (1, 2)]
    np.testing.assert_allclose(study.kriged, np.column_stack([before[0], sum(before) / 2]))


def test_the_product_moves_with_its_period_where_each_place_is_seen_once(world):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.uniform(1, 11, (600, 2)), columns=["x", "y"]).assign(year=rng.choice(YEARS, 600))
    rows = rows.assign(
        crop=rng.standard_normal(600), **{n: at(grid, rows) for n, grid in world.grids.items()}
    )
    fields = world.field, bm.fit_field("rain ~ satellite + height", world.gauges, period="year", **XY)
    for field in fields:
        study = bm.Study("crop ~ rain + height | year", rows, field)
        with quietly():
            errors = [
                bm.krige_and_regress(study, se=se).summary().loc["rain", "se"] for se in ("field", "naive")
            ]
        # The errors are independent, so the naive ones are right. Most of the regressor is the product.
        assert errors[0] == pytest.approx(errors[1], rel=0.2)


def test_only_what_is_fixed_at_a_place_is_warned_of(world):
    with pytest.warns(bm.InferenceWarning, match=r"its trend \(height\)"):
        bm.krige_and_regress(bm.Study("crop ~ rain | year", world.bare, world.field))
    # The control comes from its grid.
    study = bm.Study("crop ~ rain + height | year", world.bare, world.field)
    np.testing.assert_allclose(study.linear.controls[:, 0], world.farms["height"])
    assert not bm.krige_and_regress(study).warnings


def test_the_product_as_the_truth_is_least_squares_on_it(world):
    farms = world.farms.assign(before=world.farms.groupby("id")["satellite"].shift()).dropna()
    design = np.column_stack([farms["satellite"], farms["before"] ** 2, dummies(farms, "id", "year")])
    expected = np.linalg.lstsq(design, farms["crop"])[0][:2]
    plain = bm.fit_field("rain ~ 1", world.gauges, period="year", **XY)
    for table, field, grids in (
        (world.bare, world.field, None),
        (world.bare, plain, world.grids),
        (world.farms, plain, None),
    ):
        with quietly():
            study = bm.Study("crop ~ rain + lag(rain**2, 1) | id + year", table, field, grids=grids)
        np.testing.assert_allclose(slopes(bm.product_as_truth(study, "satellite"))[:, 0], expected, rtol=1e-7)
    with pytest.raises(bm.InputError, match="no grid of the study"):
        bm.product_as_truth(study, "radar")


def test_validation_shows_how_far_the_product_alone_misleads(world):
    with quietly():
        table = bm.validate(
            world.study, runs=6, methods=["product", "krige"], random_seed=0, progressbar=False
        )
    ratio = (table["mean"] / table["truth"]).set_axis(table["method"])
    assert ratio["product"] == pytest.approx(0.5, abs=0.1) and ratio["krige"] == pytest.approx(1, abs=0.1)


def test_every_method_takes_the_study(world):
    krige, quick = slopes(bm.krige_and_regress(world.study))[0], {"random_seed": 0, "progressbar": False}
    with quietly():
        results = [
            bm.two_step_bootstrap(world.study, draws=300, **quick),
            bm.two_step_bootstrap(world.study, draws=50, resample="rows", **quick),
            bm.krige_and_gls(world.study),
            bm.minimum_distance(world.study),
            bm.sample_quasi_posterior(world.study, engine="batch", draws=500, **quick),
            bm.sample_posterior(
                world.study,
                route="joint",
                errors="independent",
                draws=50,
                tune=100,
                chains=2,
                cores=1,
                **quick,
            ),
        ]
        paper = slopes(bm.minimum_distance(world.study, moments="kriging", progressbar=False))[0]
    # The paper's moments take the whole trend as fixed, so they learn nothing from the product.
    assert paper[2] < 1 < paper[3] and paper[1] > krige[1]
    for result in results:
        assert slopes(result)[0, 0] == pytest.approx(krige[0], abs=1.5 * krige[1]), result.label
        assert slopes(result)[0, 1] == pytest.approx(krige[1], rel=0.5), result.label
    assert results[-1].group()["shared_trend"].mean() == pytest.approx(
        world.field.params["satellite"], abs=0.01
    )


@pytest.mark.parametrize("formula", ["rain ~ satellite", "rain ~ satellite + height"])
def test_the_builders_krige_with_the_shared_coefficient(world, formula):
    import pymc as pm

    gauges, farms = (table[table["year"] < 1993] for table in (world.gauges, world.farms))
    field = bm.fit_field(formula, gauges, period="year", fixed={"sill": 1, "range": 3, "nugget": 0.1}, **XY)
    trend = field.trend
    means = (trend.drop(columns="Intercept") * gauges[trend.columns[1:]].mean()).sum(axis=1) + trend[
        "Intercept"
    ]
    priors = {"shared_trend": field.params["satellite"]}
    if "height" in trend:
        priors["trend"] = trend[["height"]].to_numpy()
    with pm.Model():
        gp = bm.gaussian_field(field, priors=priors | {"mean": means.to_numpy()})
        mean = bm.kriging(gp, farms).mean.eval({gp.stations: gp.data.get_value()}, mode="FAST_COMPILE")
    np.testing.assert_allclose(mean, field.predict(farms)["mean"], rtol=1e-7)


def test_a_saved_field_opens_no_path_and_checks_the_grids_that_it_is_given(world, tmp_path):
    world.grids["satellite"].to_netcdf(tmp_path / "secret.nc", engine="h5netcdf")
    grids = world.grids | {"satellite": tmp_path / "secret.nc"}
    field = bm.fit_field("rain ~ satellite + height", world.gauges, grids=grids, period="year", **XY)
    loaded = bm.load(field.save(tmp_path / "field.nc"))
    assert "secret" not in repr(loaded.settings)
    with pytest.raises(bm.InputError, match="Give it again, as grids="):
        bm.Study("crop ~ rain", world.bare, loaded)
    with pytest.raises(bm.InputError, match="not what the field was fitted to"):
        bm.Study(
            "crop ~ rain",
            world.bare,
            loaded,
            grids=grids | {"satellite": world.grids["satellite"].roll(year=1)},
        )
    np.testing.assert_allclose(
        bm.Study("crop ~ rain", world.bare, loaded, grids=grids).kriged, world.study.kriged
    )
    np.testing.assert_allclose(loaded.predict(world.bare, grids=grids), world.field.predict(world.bare))


def test_a_grid_that_ends_early_or_misses_a_site_names_the_rows(world):
    short = world.grids | {"satellite": world.grids["satellite"][:-1]}
    with pytest.warns(bm.DataWarning, match="lacks all or much of 2013. They were dropped"):
        bm.fit_field("rain ~ satellite", world.gauges, grids=short, period="year", lasting=False, **XY)
    with pytest.raises(bm.InputError, match="lacks all or much of 2013"):
        bm.Study("crop ~ rain", world.bare, world.field, grids=short)
    with pytest.raises(bm.InputError, match="outside the grid"):
        bm.Study("crop ~ rain", world.bare.assign(x=world.bare["x"] + 2), world.field)


def test_a_daily_grid_is_summed_for_totals_and_averaged_for_means(world):
    yearly = world.grids["satellite"][:4]
    days = pd.date_range("1990", "1993-12-31")
    daily = yearly.sel(year=days.year).rename(year="time").assign_coords(time=days)
    gauges = world.gauges[world.gauges["year"] < 1994]
    lengths = daily["time"].groupby("time.year").count()
    for grid, word in (
        (bm.read_grid(daily, combine="mean"), "mean"),
        (daily.groupby("time.year") / lengths, "sum"),
    ):
        field = bm.fit_field(
            "rain ~ satellite", gauges, grids={"satellite": grid}, period="year", lasting=False, **XY
        )
        assert any(f"takes the {word}" in note for note in field.notes)
        np.testing.assert_allclose(field.stations.table["satellite"], at(yearly, field.stations.table))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_polygon_is_the_mean_of_the_field_over_it(world, weighted):
    boxes = shapely.box([1.3, 5.1, 7.2], [1.2, 6.3, 2.4], [4.4, 7.8, 10.1], [3.9, 9.6, 5.5])
    places = gpd.GeoDataFrame({"id": range(3)}, geometry=boxes, crs=32630)
    rows = (
        places[["id"]]
        .merge(pd.DataFrame({"year": YEARS}), how="cross")
        .assign(crop=lambda t: np.sin(t.index))
    )
    fine = np.arange(0.05, 12, 0.1)
    people = xr.DataArray(np.exp(np.sin(2 * fine) + fine[:, None] / 2), {"y": fine, "x": fine})
    study = bm.Study(
        "crop ~ rain", rows, world.field, places=places, on="id", place_weights=people if weighted else None
    )
    cells = people.to_dataframe("people").reset_index()
    for index, box in enumerate(boxes):
        inside = cells[shapely.contains_xy(box, cells["x"], cells["y"])].assign(year=1990)
        expected = np.average(
            world.field.predict(inside)["mean"], weights=inside["people"] if weighted else None
        )
        assert study.kriged["rain"].iloc[index * len(YEARS)] == pytest.approx(expected, abs=0.01)


def test_a_displaced_site_reads_the_cells_around_it(world):
    rows = world.bare[world.bare["year"] == 1990]
    moves = np.random.default_rng(0).random((2, 2000))
    around = rows.merge(pd.DataFrame({"far": 0.8 * moves[0], "turn": 2 * np.pi * moves[1]}), how="cross")
    around = around.assign(
        x=lambda t: t["x"] + t["far"] * np.cos(t["turn"]), y=lambda t: t["y"] + t["far"] * np.sin(t["turn"])
    )
    expected = world.field.predict(around)["mean"].groupby(around["id"]).mean().to_numpy()
    displaced, exact = (
        bm.Study("crop ~ rain", rows, world.field, displacement=d).kriged["rain"] for d in (0.8, 0)
    )
    assert np.std(displaced - expected) < 0.25 * np.std(exact - expected)


def test_the_plot_gives_the_slope_within_places_and_periods(world):
    gauges = world.gauges
    slope = np.linalg.lstsq(
        np.column_stack([gauges["satellite"], dummies(gauges, "id", "year")]), gauges["rain"]
    )[0][0]
    legend = bm.plot_product(world.study).axes[1].get_legend()
    assert legend.get_texts()[1].get_text().startswith(f"slope {slope:.2f}")


def test_the_command_takes_valparaisos_files_as_they_are(real_data, command, tmp_path):
    folder = real_data / "valparaiso"
    days = (
        pd.read_csv(folder / "daily.csv.gz")
        .merge(pd.read_csv(folder / "places.csv"))
        .dropna(subset="rain_mm")
    )
    hidden = pd.factorize(days["station"])[0] % 3 == 0
    days[~hidden][["station", "date", "lon", "lat", "rain_mm"]].to_csv(tmp_path / "gauges.csv", index=False)
    crop = days["rain_mm"] + np.random.default_rng(0).standard_normal(len(days))
    days.assign(crop=crop)[hidden][["station", "date", "lon", "lat", "crop"]].to_csv(
        tmp_path / "farms.csv", index=False
    )
    flags = ["--formula", "crop ~ rain_mm | station + date", "--field", "rain_mm ~ chirps + elevation"]
    flags += ["--grid", f"chirps={folder / 'CHIRPS5km.tif'}", "--grid-start", "chirps=1983-01-01"]
    flags += [
        "--grid",
        f"elevation={folder / 'ValparaisoDEM5km.tif'}",
        "--lonlat",
        "lon",
        "lat",
        "--period",
        "date",
    ]
    flags += ["--method", "krige", "--method", "product", "--out", tmp_path]
    with quietly():
        assert command("fit", tmp_path / "farms.csv", tmp_path / "gauges.csv", *flags)[0] == 0
    table = pd.read_csv(tmp_path / "estimates.csv", index_col="method")
    assert (
        table.loc["krige", "lower"] < 1 < table.loc["krige", "upper"] and table.loc["product", "upper"] < 0.5
    )
    assert "The gauges against chirps" in (tmp_path / "report.html").read_text()


def test_the_command_aggregates_a_grid_for_use_as_a_trend(command, tmp_path):
    import rioxarray  # noqa: F401

    values = np.random.default_rng(0).random((365, 3, 4)).astype("float32")
    days = xr.DataArray(values, {"band": np.arange(1, 366), "y": [3e3, 2e3, 1e3], "x": [1e3, 2e3, 3e3, 4e3]})
    days.rio.write_crs(32630).rio.to_raster(tmp_path / "days.tif")
    flags = ["--term", "wet=rain > 0.5", "--grid-start", "2001-01-01", "--season", "01-01", "01-31"]
    assert command("aggregate", tmp_path / "days.tif", *flags, "--out", tmp_path / "wet.nc")[0] == 0
    site = gpd.GeoDataFrame(geometry=[shapely.Point(2e3, 3e3)], crs=32630).to_crs(4326)
    assert bm.sample_grid(tmp_path / "wet.nc", site).item() == (values[:31, 0, 1] > 0.5).sum()
