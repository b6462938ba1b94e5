import os
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import panel_field, panel_tables, quietly, slopes, varying_panel
from matplotlib.figure import Figure

import bayes_misalign as bm
from bayes_misalign.core.arviz_compat import to_container
from bayes_misalign.reporting.plots.field_plots import cross_covariance
from bayes_misalign.reporting.report import _period_to_map
from bayes_misalign.reporting.words import methods_paragraph


def test_compare_has_a_row_for_each_method_and_slope(results, study):
    table = bm.compare(*results)
    assert list(table["method"]) == ["krige", "bootstrap", "min-distance", "abc", "posterior"]
    np.testing.assert_array_equal(table.iloc[:, 2:], np.vstack([slopes(result) for result in results]))
    assert bm.compare(results[0], results[0])["method"].is_unique


@pytest.mark.parametrize("kind", ["eti", "hdi"])
def test_mcmc_summary_states_its_interval(results, kind):
    draws = np.sort(results[3].group()["beta"].values.ravel())
    row = bm.mcmc_summary(results[3], level=0.8, kind=kind).loc["beta[rain]"]
    start = np.argmin(draws[640:] - draws[:-640])
    expected = np.quantile(draws, [0.1, 0.9]) if kind == "eti" else draws[[start, start + 640]]
    np.testing.assert_allclose(
        row[[f"{kind}80_lower", f"{kind}80_upper"]].to_numpy(float), expected, atol=2e-3
    )
    assert row["ess_bulk"] == pytest.approx(results[3].diagnostics["ess_bulk_beta"])
    assert row["ess_tail"] == pytest.approx(results[3].diagnostics["ess_tail_beta"])
    assert row["r_hat"] > 0.99 and row["mcse_mean"] > 0


def test_exports_escape_and_round():
    table = pd.DataFrame({"term": ["[a]_b|50%"], "estimate": [1.23456e-7], "upper": [np.inf]})
    assert r"{[}a{]}\_b\textbar{}50\% & $1.235 \times 10^{-7}$ & $\infty$ \\" in bm.to_latex(table)
    assert r"| [a]\_b\|50% |  1.2e-07 |   inf |" in bm.to_markdown(table, digits=2)


def test_forest_plot_draws_each_interval_and_tells_kinds_apart(results):
    figure = bm.plot_forest(*results, truth=1.0)
    bars, marks = figure.axes[0].lines[0:10:2], figure.axes[0].lines[1:10:2]
    np.testing.assert_allclose([bar.get_xdata() for bar in bars], bm.compare(*results)[["lower", "upper"]])
    assert [mark.get_marker() for mark in marks] == ["o", "o", "o", "s", "D"]
    assert figure.axes[0].get_xlabel() == "Slope (outcome per unit of rain)"


def test_densities_integrate_to_one(results):
    lines = bm.plot_densities(*results).axes[0].lines
    assert [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in lines] == pytest.approx(
        [1, 1, 1], abs=0.02
    )


@pytest.mark.parametrize("name", ["trace", "rank", "autocorr", "pair", "acceptance"])
def test_chain_plots_return_their_figure_and_leave_pyplot_clean(results, name):
    figure = getattr(bm, f"plot_{name}")(results[3])
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert sum(axis.has_data() for axis in figure.axes) >= 2
    assert not plt.get_fignums()


def test_xi_sweep_marks_both_values(study):
    figure = bm.plot_xi_sweep(bm.sweep_xi(study, [0.5], draws=200, random_seed=1))
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert "the paper's: 0.1" in labels and any(label.startswith("calibrated") for label in labels)


@pytest.mark.parametrize(
    "name",
    [
        "sites",
        "station_distances",
        "cross_covariance",
        "distribution",
        "variogram",
        "directional_variogram",
        "cross_validation",
        "surface",
    ],
)
def test_field_plots_label_their_axes_with_units(survey_study, name):
    subject = (
        survey_study if name in ("sites", "station_distances", "cross_covariance") else survey_study.field
    )
    figure = getattr(bm, f"plot_{name}")(subject)
    assert figure.axes[0].has_data()
    assert "(" in figure.get_supxlabel() + "".join(axis.get_xlabel() for axis in figure.axes)


def test_cross_covariance_is_the_mean_product_over_pairs(sample, study):
    gaps = np.linalg.norm(
        sample.outcomes[["x", "y"]].to_numpy()[:, None] - sample.stations[["x", "y"]].to_numpy(), axis=2
    )
    products = np.outer(study.y - study.y.mean(), sample.stations["rain"] - sample.stations["rain"].mean())
    assert cross_covariance(study, 1, 2.0)["observed"].item() == pytest.approx(products[gaps <= 2].mean())


def panel_study(formula="outcome ~ rain + I(rain > 10) + age | place + year"):
    people, gauges = panel_tables(gauges=40, years=6)
    # The first year has most gauges, and no outcomes.
    gauges = gauges.query("year == 2000 or place >= 10")
    return bm.Study(formula, people.query("year > 2000"), panel_field(gauges))


def test_partial_plot_shows_the_residuals_of_a_regression_on_dummies():
    with quietly():
        study = panel_study()
    rows = pd.DataFrame({"place": study.rows.support.of_row, "year": np.repeat(range(5), 12)})
    others = np.column_stack(
        [pd.get_dummies(rows.astype(str)), study.linear.controls, study.regressors[:, 1]]
    )
    columns = np.column_stack([study.regressors[:, 0], study.y])
    left = columns - others @ np.linalg.lstsq(others, columns)[0]
    drawn = bm.plot_partial(study, bins=60).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, left[np.argsort(left[:, 0])], atol=1e-8)


def test_the_methods_paragraph_and_the_maps_are_of_the_study():
    with quietly():
        study = panel_study()
        fits = [bm.krige_and_regress(study, calibrate=flag) for flag in (True, False)]
    texts = [methods_paragraph(fit, [fit], 0.9) for fit in fits]
    for words in ("60 observations at 12 places in 5 periods", "place and year", "90%", "sill 1, range 3"):
        assert words in texts[0]
    assert ["were calibrated" in text for text in texts] == [True, False]
    assert max(study.field.blocks, key=len).label == "2000" != _period_to_map(study.covariates[0])


def test_the_methods_paragraph_gives_a_shared_assumption_once():
    with quietly():
        study = panel_study()
        fits = [bm.krige_and_regress(study), bm.two_step_bootstrap(study, draws=200, random_seed=1)]
    text = methods_paragraph(fits[0], fits, 0.95, study)
    assert text.count("errors independent of the field") == 1
    gauges = study.field.stations.raw
    assert f"{len(gauges)} readings of rain from {len(np.unique(gauges, axis=0))} gauges" in text
    for words in ("Each assumes", "Two-step bootstrap draws", "with 200 draws"):
        assert words in text


def test_a_map_draws_the_polygons_and_a_shared_network_once():
    geopandas = pytest.importorskip("geopandas")
    people, gauges = panel_tables()
    sites = people.drop_duplicates("place")
    discs = geopandas.points_from_xy(sites["x"], sites["y"]).buffer(0.2)
    shapes = geopandas.GeoDataFrame(sites[["place"]], geometry=discs, crs=4326)
    with quietly():
        both = gauges.assign(heat=gauges["rain"] ** 2)
        fields = [
            panel_field(both, f"{name} ~ 1", xy=None, lonlat=("x", "y"), fixed=None)
            for name in ("rain", "heat")
        ]
        study = bm.Study(
            "outcome ~ rain + heat | year", people.drop(columns=["x", "y"]), fields, places=shapes, on="place"
        )
    outlines, *points = bm.plot_sites(study).axes[0].collections
    for drawn, disc in zip(outlines.get_segments(), discs, strict=True):
        np.testing.assert_allclose(drawn, disc.exterior.coords)
    assert [layer.get_label() for layer in points] == ["rain, heat stations (25)", "outcome sites (12)"]


def test_long_names_stay_inside_a_plot():
    people, gauges = panel_tables()
    name = "harvest_of_maize_in_tonnes_per_hectare"
    with quietly():
        formula = f"{name} ~ bins(rain, [9.25, 10.125, 11.0625]) | year"
        study = bm.Study(formula, people.rename(columns={"outcome": name}), panel_field(gauges))
        figures = bm.plot_forest(bm.krige_and_regress(study)), bm.plot_partial(study)
    for figure in figures:
        figure.draw_without_rendering()
        for axis in figure.axes:
            assert figure.bbox.padded(1).containsx(axis.xaxis.label.get_window_extent().x1)


def test_report_leads_with_the_result_and_the_warnings(results, tmp_path):
    page = bm.write_report(
        tmp_path / "report.html", *results[:2], results[4], failures={"abc": "It broke."}
    ).read_text()
    order = [
        f"a change of {slopes(results[0])[0, 0]:.3g}",
        "It broke.",
        "effective sample size",
        "Checks of the samplers",
        "Random seed: 1",
        "numpy",
    ]
    positions = [page.index(text) for text in order]
    assert positions == sorted(positions)


@pytest.mark.slow
def test_report_loads_whole_in_a_browser_with_no_network(results, study, tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    browser, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    with quietly():
        path = bm.write_report(tmp_path / "report.html", *results, study=study)
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic no-first-run"
    flags += " disable-background-networking disable-component-update disable-sync"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.set_network_conditions(offline=True, latency=0, throughput=0)
        for width in (1280, 360):
            page.execute_cdp_cmd(
                "Emulation.setDeviceMetricsOverride",
                {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False},
            )
            page.get(path.as_uri())
            sizes = page.execute_script("return [...document.images].map(image => image.naturalWidth)")
            assert len(sizes) >= 14 and min(sizes) > 0
            assert page.execute_script("return document.documentElement.scrollWidth") <= width
            assert page.execute_script("return performance.getEntriesByType('resource').length") == 0
            assert (
                "Not shown" not in page.page_source and "numpy" in page.find_element("tag name", "body").text
            )
        assert page.get_log("browser") == []


def test_the_spatial_check_sees_neighbours_that_replicates_lack():
    people, field = varying_panel(years=8, places=60, errors=0.9)
    study = bm.Study("outcome ~ rain | place + year", people, field)
    replicates = xr.Dataset(
        {"y": (("chain", "draw", "row"), np.random.default_rng(0).normal(size=(1, 99, 480)))}
    )
    axis = bm.plot_spatial_check(to_container({"posterior_predictive": replicates}), study).axes[0]
    band = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(band).max() < 0.2 < 0.4 < axis.lines[0].get_ydata()[0]
