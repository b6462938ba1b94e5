"""A grid that is taken as exact, against plain regressions on its values."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import statsmodels.formula.api as smf
import xarray as xr
from helpers import quietly
from scenes.gridded import CELLS, CRS, covered, districts, heat_grid, smooth_maps, visits
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.data.grids.values import Values
from bayes_misalign.field.covariance import Persistence
from bayes_misalign.field.pattern import Pattern

GRID = heat_grid()
HEAT = bm.grid_field(GRID, period="date")
ROWS = visits(GRID).eval("crop = 0.5 * true + noise")
DISTRICTS = districts()
IN_DISTRICTS = {"places": DISTRICTS, "on": "place"}
BY_DISTRICT = visits(GRID, len(DISTRICTS)).drop(columns=["x", "y"]).eval("crop = noise")


@pytest.fixture(scope="module")
def study():
    return bm.Study("crop ~ heat | place", ROWS, HEAT)


def district_means(maps, weights=1.0):
    """By district and then by day."""
    areas = np.array([covered(shape) * weights for shape in DISTRICTS.geometry])
    return (np.einsum("pyx,tyx->pt", areas, maps) / areas.sum(axis=(1, 2))[:, None]).ravel()


def gauged_rain(seed=0, gauges=40):
    """Rain that goes with heat, as a field and at the rows."""
    rng = np.random.default_rng([1, seed])
    rain = (0.5 * GRID + 2 * smooth_maps(rng, len(GRID), 1.0)).rename("rain")
    field = bm.fit_field(
        "rain ~ 1", visits(rain, gauges, 5 + seed).eval("rain = true"), xy=("x", "y"), period="date"
    )
    return field, visits(rain)["true"]


def test_at_points_it_is_least_squares_on_the_cells_values(study):
    plain = smf.ols("crop ~ true + C(place)", ROWS).fit()
    found = bm.krige_and_regress(study, se="naive").summary().loc["heat"]
    assert [found["estimate"], found["se"]] == pytest.approx([plain.params["true"], plain.bse["true"]])


def test_the_result_says_that_it_is_exact_and_what_gauges_would_add(study):
    assert "values of heat as exact" in (assumption := bm.krige_and_regress(study).assumption)
    assert "Gauges would show" in assumption


def test_a_function_is_evaluated_by_cell_and_then_averaged():
    study = bm.Study("crop ~ I(heat > 21) + I(heat**2)", BY_DISTRICT, HEAT, **IN_DISTRICTS)
    wanted = [district_means(GRID.values > 21), district_means(GRID.values**2)]
    np.testing.assert_allclose(study.kriged.T, wanted, rtol=1e-5, atol=1e-6)


def test_a_raster_weighs_the_cells():
    people = xr.DataArray(np.random.default_rng(3).exponential(size=GRID.shape[1:]), {"y": CELLS, "x": CELLS})
    study = bm.Study("crop ~ heat", BY_DISTRICT, HEAT, place_weights=people, **IN_DISTRICTS)
    np.testing.assert_allclose(study.kriged["heat"], district_means(GRID.values, people.values), rtol=1e-6)


def test_the_land_of_a_district_stands_for_its_sea():
    land = np.ones(GRID.shape[1:])
    land[::2, ::3] = 0
    study = bm.Study(
        "crop ~ heat", BY_DISTRICT, bm.grid_field(GRID.where(land > 0), period="date"), **IN_DISTRICTS
    )
    np.testing.assert_allclose(study.kriged["heat"], district_means(GRID.values, land), rtol=1e-6)


def test_two_grids_of_different_cells_are_both_exact():
    coarse = heat_grid(seed=4).coarsen(x=2, y=2).mean()
    fields = [bm.grid_field(coarse, name="damp", period="date"), HEAT]
    study = bm.Study("crop ~ heat:damp", BY_DISTRICT, fields, **IN_DISTRICTS)
    product = GRID.values * coarse.values.repeat(2, axis=1).repeat(2, axis=2)
    np.testing.assert_allclose(study.kriged.iloc[:, 0], district_means(product), rtol=1e-6)


def test_rows_may_be_in_degrees_on_a_projected_grid():
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(ROWS["x"], ROWS["y"])
    rows = ROWS.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)
    study = bm.Study(
        "crop ~ heat", rows, bm.grid_field(GRID.rio.write_crs(CRS), period="date"), lonlat=("lon", "lat")
    )
    np.testing.assert_allclose(study.kriged["heat"], ROWS["true"])


def test_lags_and_windows_read_earlier_steps():
    study = bm.Study("crop ~ lag(heat, 1) + window(heat, 0, 2)", ROWS[ROWS["date"] > "2001-06-02"], HEAT)
    by_place = ROWS.groupby("place")["true"]
    wanted = pd.concat([by_place.shift(), by_place.rolling(3).mean().droplevel(0)], axis=1).dropna()
    np.testing.assert_allclose(study.kriged, wanted)


def test_only_the_steps_that_the_rows_need_are_read(monkeypatch):
    steps = set()
    read = Values.read

    def recorded(values, when, *where):
        steps.update(np.arange(len(GRID))[when].tolist())
        return read(values, when, *where)

    monkeypatch.setattr(Values, "read", recorded)
    rows = ROWS[ROWS["date"].between("2001-06-11", "2001-06-16")]
    bm.krige_and_regress(
        bm.Study("crop ~ heat + lag(heat, 1) | place", rows, bm.grid_field(GRID, period="date"))
    )
    assert steps == set(range(9, 16))


@pytest.mark.parametrize(
    ("grid", "rows", "cause"),
    [
        (GRID, ROWS.assign(x=ROWS["x"] + 9_000), "outside the grid heat"),
        (GRID[:30], ROWS, r"2001-07-01 \(not in the grid\)"),
        (GRID.where(GRID["time"] != GRID["time"][4]), ROWS, "empty in 2001-06-05"),
    ],
)
def test_rows_without_a_value_are_named(grid, rows, cause):
    with pytest.raises(bm.InputError, match=cause):
        bm.Study("crop ~ heat", rows, bm.grid_field(grid, period="date"))


@pytest.mark.parametrize(
    "grid", [GRID.rio.write_crs(CRS), GRID[0].drop_vars("time")], ids=["days", "one map"]
)
def test_it_saves_and_loads(grid, tmp_path):
    field = bm.grid_field(grid[..., ::-1, :], period="date")
    studies = [
        bm.Study("crop ~ heat", BY_DISTRICT, own, **IN_DISTRICTS)
        for own in (field, bm.load(field.save(tmp_path / "heat.nc")))
    ]
    pd.testing.assert_frame_equal(*(bm.krige_and_regress(own).summary() for own in studies))


@pytest.mark.parametrize(
    "method",
    [
        bm.nearest_neighbor,
        bm.station_iv,
        bm.product_as_truth,
        bm.validate,
        bm.joint_model,
        bm.first_stage_sensitivity,
    ],
)
def test_a_method_that_needs_gauges_says_so(study, method):
    with pytest.raises(bm.InputError, match="needs gauges, and heat is taken as exact"):
        method(study)


@pytest.mark.parametrize(
    "method",
    [
        bm.minimum_distance,
        lambda study: bm.minimum_distance(study, moments="efficient"),
        lambda study: bm.two_step_bootstrap(study, random_seed=1),
        lambda study: bm.sample_abc(study, engine="batch", random_seed=1),
        pytest.param(
            lambda study: bm.sample_posterior(study, chains=2, random_seed=1), marks=pytest.mark.slow
        ),
    ],
)
def test_the_other_methods_find_the_slope(study, method):
    plain = smf.ols("crop ~ true + C(place)", ROWS).fit()
    found = method(study).summary().loc["heat"]
    assert found["estimate"] == pytest.approx(plain.params["true"], abs=plain.bse["true"])
    assert found["se"] == pytest.approx(plain.bse["true"], rel=0.5)


def test_its_halves_agree_on_any_number_of_cores(tmp_path):
    GRID.to_netcdf(tmp_path / "heat.nc", engine="h5netcdf")
    study = bm.Study("crop ~ heat | place", ROWS, bm.grid_field(tmp_path / "heat.nc", period="date"))
    options = {"methods": ["krige"], "splits": 6, "random_seed": 1, "progressbar": False}
    one, two = (bm.split_halves(study, cores=cores, **options) for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one["failed"].item() == 0


def test_beside_gauges_it_does_not_pick_up_their_kriging_error():
    """Heat has no effect, but goes with the part of the rain that the gauges miss."""
    slopes = []
    for seed in range(5):
        with quietly():
            rain, true_rain = gauged_rain(seed)
            rows = ROWS.assign(crop=true_rain + 0.3 * ROWS["noise"])
            study = bm.Study("crop ~ heat + rain | place + date", rows, [HEAT, rain])
            fits = [bm.krige_and_regress(study, calibrate=own) for own in (False, "auto")]
        slopes.append([fit.summary().loc["heat", "estimate"] for fit in fits])
    plain, calibrated = np.mean(slopes, axis=0)
    assert abs(calibrated) < plain / 2


def test_beside_gauges_a_district_is_exact_in_the_grid_and_as_before_in_the_gauges():
    with quietly():
        rain = gauged_rain()[0]
        both = bm.Study("crop ~ heat + rain", BY_DISTRICT, [HEAT, rain], **IN_DISTRICTS)
        alone = bm.Study("crop ~ rain", BY_DISTRICT, rain, **IN_DISTRICTS)
    np.testing.assert_allclose(both.kriged["heat"], district_means(GRID.values), rtol=1e-6)
    np.testing.assert_allclose(both.kriged["rain"], alone.kriged["rain"])


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_sums_covariance_is_that_of_the_dense_kernels(dimensions):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (60, dimensions))
    pattern = Pattern(np.array([0.5, 2.0]), np.array([1.0, 3.0]), np.array([0.0, 2.0]), 0.7)
    period, place = np.divmod(np.arange(180), 60)
    loads = rng.normal(0.2, 1, (180, 2))
    centring = np.eye(60) - 1 / 60
    fine, wide = (
        centring @ np.exp(-cdist(points, points, "sqeuclidean") / (4 * w**2)) @ centring
        for w in pattern.widths
    )
    wanted = (np.kron(np.eye(3), fine + 3 * wide + 0.7), np.kron(np.ones((3, 3)), 2 * wide))
    for found, dense in zip(
        pattern.sum_covariances(points, np.ones(60), place, period, loads, *[Persistence(np.arange(3))] * 2),
        wanted,
        strict=True,
    ):
        exact = loads.T @ dense @ loads
        np.testing.assert_allclose(found, exact, atol=0.02 * exact.max())


@pytest.mark.parametrize("periods", [1, 3])
def test_without_a_jackknife_the_errors_allow_for_spatial_correlation(periods):
    cells = np.arange(0.5, 40)
    table = pd.DataFrame({"year": 2000 + np.arange(periods)}).merge(
        pd.DataFrame({"y": cells[::2].repeat(20), "x": np.tile(cells[::2], 20)}), how="cross"
    )
    found = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        heat, errors = (
            smooth_maps(rng, 1, side=40) + 0.3 * smooth_maps(rng, periods, side=40) for _ in range(2)
        )
        grid = xr.DataArray(heat, {"year": table["year"].unique(), "y": cells, "x": cells}, name="heat")
        study = bm.Study("crop ~ heat", table.assign(crop=errors[:, ::2, ::2].ravel()), bm.grid_field(grid))
        found.append(bm.krige_and_regress(study).summary().loc["heat", "se"])
    # For independent fields of one covariance K, the slope's variance is near tr(K K) / tr(K)^2.
    one_map = np.exp(-cdist(*[table.loc[:399, ["x", "y"]]] * 2, "sqeuclidean") / 16)
    covariance = np.kron(1 + 0.09 * np.eye(periods), one_map)
    covariance += covariance.mean() - covariance.mean(axis=0) - covariance.mean(axis=1)[:, None]
    assert np.mean(found) == pytest.approx(np.linalg.norm(covariance) / covariance.trace(), rel=0.15)
