import numpy as np
import pytest
from scenes.runs import field_of, fitted, gauge_panel, grid_panel, over_squares, squares, total

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_scenario_centres_a_field_on_its_mean():
    """center(heat) in a change is heat less its mean, as in a formula, and not heat less zero."""
    grid, rows = grid_panel()
    fit, study = fitted("y ~ heat + I(heat**2) | town", rows, bm.grid_field(grid))
    assert bm.Study("y ~ center(heat)", rows, study.field).kriged.mean().item() == pytest.approx(0, abs=1e-9)
    right = total(bm.scenario(fit, study, {"heat": f"heat + 0.05 * (heat - {rows['h'].mean()})"}))
    assert total(bm.scenario(fit, study, {"heat": "heat + 0.05 * center(heat)"})) == pytest.approx(
        right, abs=1e-6
    )


def test_a_scenarios_grid_is_converted_to_the_unit_of_the_one_it_replaces():
    """A tenth more rain is the same scenario whether its file says mm or m."""
    grid, rows = grid_panel()
    rain = (10 * (grid - 16).clip(min=0)).rename("rain")
    fit, study = fitted("y ~ rain | town", rows, bm.grid_field(rain.assign_attrs(units="mm")))
    right = total(bm.scenario(fit, study, bm.grid_field((1.1 * rain).assign_attrs(units="mm"))))
    assert right == pytest.approx(total(bm.scenario(fit, study, {"rain": "1.1 * rain"})))
    in_metres = bm.grid_field((1.1 * rain / 1000).assign_attrs(units="m"))
    assert total(bm.scenario(fit, study, in_metres)) == pytest.approx(right, rel=1e-4)


def test_a_scenarios_finer_grid_is_averaged_over_all_its_cells_in_a_polygon():
    """A finer grid whose means over the polygons are one degree higher gives the slope times one."""
    places, rows = squares(4, 8)
    coarse = np.random.default_rng(0).normal(20, 2, (8, 4, 4))
    rows["y"] += coarse.transpose(2, 1, 0).ravel()
    fit, study = fitted("y ~ heat | id", rows, over_squares(coarse), places=places, on="id")
    relief = np.full((3, 3), 0.25)
    relief[1, 1] = -2
    fine = over_squares(coarse.repeat(3, 1).repeat(3, 2) + 1 + np.tile(relief, (4, 4)))
    rise = bm.Study(study.formula, rows, fine, places=places, on="id").kriged - study.kriged
    assert rise.to_numpy() == pytest.approx(1, abs=1e-3)
    assert total(bm.scenario(fit, study, fine)) == pytest.approx(total(fit.summary()), rel=1e-2)


def test_no_winter_deaths_are_attributed_to_summer_heat():
    """Calibration must not move an effect into a group whose weather never nears the reference."""
    gauges, farms = gauge_panel()
    gauges["rain"] -= 25 * (gauges["year"] % 2)
    farms["true"] -= 25 * (farms["year"] % 2)
    farms["season"] = np.where(farms["year"] % 2, "winter", "summer")
    farms["count"] = np.random.default_rng(0).poisson(50 * np.exp(0.1 * np.maximum(farms["true"] - 20, 0)))
    field = field_of(gauges.rename(columns={"rain": "heat"}), "heat ~ 1")
    fit, study = fitted("count ~ maximum(heat - 20, 0) | farm + year", farms, field, "poisson")
    assert study.kriged[farms["season"] == "winter"].max().item() < 1e-6
    table = bm.attributable(fit, study, "heat", reference=20, side="above", by="season")
    assert table.loc["winter", "estimate"] == pytest.approx(0, abs=0.01)


def test_an_attributable_interval_follows_that_of_its_only_slope():
    """The count rises with the slope, so its lower bound is the count at the slope's lower bound."""
    grid, rows = grid_panel(periods=10, seed=2)
    excess = np.maximum(rows["h"] - 20, 0)
    rng = np.random.default_rng(999)
    rows["deaths"] = rng.poisson(50 * np.exp(0.04 * excess + np.repeat(rng.normal(0, 0.1, 10), 36)))
    fit, study = fitted("deaths ~ maximum(heat - 20, 0) | town", rows, bm.grid_field(grid), "poisson")
    slope = fit.summary().iloc[0]
    right = {end: (rows["deaths"] * -np.expm1(-slope[end] * excess)).sum() for end in ("estimate", "lower")}
    found = bm.attributable(fit, study, "heat", reference=20, side="above").iloc[0]
    assert found["estimate"] == pytest.approx(right["estimate"]) and np.isfinite(right["lower"])
    assert found["lower"] == pytest.approx(right["lower"], abs=0.1 * (right["estimate"] - right["lower"]))


def test_attributable_refuses_the_study_of_another_outcome():
    """The slopes of deaths are not applied to the counts of admissions."""
    grid, rows = grid_panel()
    rows["admissions"] = np.random.default_rng(1).poisson(500, len(rows))
    studies = bm.Study.for_outcomes(
        "deaths + admissions ~ maximum(heat - 20, 0) | town", rows, bm.grid_field(grid)
    )
    fit = bm.krige_and_regress(studies["deaths"], family="poisson")
    pytest.raises(bm.InputError, bm.attributable, fit, studies["admissions"], "heat", reference=20)


def test_a_list_as_by_is_an_input_error():
    """by= takes one column, and says so instead of raising TypeError."""
    grid, rows = grid_panel()
    fit, study = fitted("y ~ heat | town", rows, bm.grid_field(grid))
    pytest.raises(bm.InputError, bm.scenario, fit, study, {"heat": "heat + 1"}, by=["town", "year"])
