"""Simulated studies with known slopes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import square_root
from bayes_misalign.field.covariance import Covariance, simulate_field
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.kriged import Field
from bayes_misalign.study.study import Study

LAYOUTS = ("lattice", "irregular", "clustered", "panel")
ERRORS = ("independent", "spatial", "regional", "heavy")
SILL = 4.0
RANGE = 3.0
ERROR_VARIANCE = 2.0


@dataclass(frozen=True)
class Sample:
    """One data set, how to analyse it, and its true slopes by term.

    The stations, the field's formula and its options may each be given once for every field. With
    `relative`, estimates are ratios to the truth.
    """

    outcomes: pd.DataFrame
    stations: Any
    formula: str
    truth: dict[str, float]
    field_formula: str | tuple[str, ...] = "rain ~ 1"
    field_options: Any = field(default_factory=lambda: {"xy": ("x", "y")})
    fitted: Field | None = None
    study_options: dict[str, Any] = field(default_factory=dict)
    relative: bool = False

    def first_stages(self, **options: Any) -> list[tuple[str, pd.DataFrame, dict[str, Any]]]:
        """Each field's formula, table and options, with `options` and any formula there over its own."""
        given = options.pop("formula", self.field_formula)
        formulas = [given] if isinstance(given, str) else given
        tables, own = (
            item if isinstance(item, list) else [item] * len(formulas)
            for item in (self.stations, self.field_options)
        )
        return [
            (f, t, o | options | {"progressbar": False})
            for f, t, o in zip(formulas, tables, own, strict=True)
        ]

    def fit(self, **options: Any) -> Field:
        """Fit the first field."""
        formula, table, own = self.first_stages(**options)[0]
        return self.fitted or fit_field(formula, table, **own)

    def studies(self, fitter: Callable[..., Field] = fit_field, **options: Any) -> dict[str, Study]:
        """Join each outcome to the fields."""
        fields = self.fitted or [
            fitter(formula, table, **own) for formula, table, own in self.first_stages(**options)
        ]
        return Study.for_outcomes(self.formula, self.outcomes, fields, **self.study_options)

    def study(self, **options: Any) -> Study:
        """The study of the first outcome."""
        return next(iter(self.studies(**options).values()))


def checkerboard(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Stations on the black squares of a unit lattice, outcomes on the white."""
    grid = np.indices((side, side)).reshape(2, -1).T.astype(float)
    black = grid.sum(axis=1) % 2 == 0
    return grid[black], grid[~black]


@functools.cache
def layout(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Stations and outcome sites; like a real network, they are the same in every run."""
    rng = np.random.default_rng(0)
    if name == "lattice":
        return checkerboard(16)
    if name == "clustered":
        towns = rng.uniform(0, 24, (16, 2))
        points = towns[rng.integers(16, size=256)] + rng.normal(0, 1.2, (256, 2))
        return points[:128], points[128:]
    stations, sites, side = {"irregular": (128, 128, 20), "sparse": (50, 128, 20), "panel": (50, 40, 12)}[
        name
    ]
    return rng.uniform(0, side, (stations, 2)), rng.uniform(0, side, (sites, 2))


def draw_field(points: np.ndarray, covariance: Covariance, rng: np.random.Generator) -> np.ndarray:
    """One realisation at the points."""
    return square_root(covariance.between(points, points)) @ rng.standard_normal(len(points))


def draw_errors(kind: str, points: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    """Errors of variance 2 that are independent of the field; `length` is the field's range."""
    noise = rng.standard_normal(len(points))
    if kind == "independent":
        return np.sqrt(ERROR_VARIANCE) * noise
    if kind == "spatial":
        return draw_field(points, Covariance("exponential", 1.5, 1.5 * length), rng) + np.sqrt(0.5) * noise
    if kind == "regional":
        # Ten regions that the analyst never sees, each with one shock.
        region = KDTree(points[rng.choice(len(points), 10, replace=False)]).query(points)[1]
        return np.sqrt(1.5) * rng.standard_normal(10)[region] + np.sqrt(0.5) * noise
    # Student's t(3), with a spread that grows sevenfold from west to east.
    spread = np.exp(2 * (points[:, 0] - points[:, 0].min()) / np.ptp(points[:, 0]))
    return np.sqrt(ERROR_VARIANCE / 3 / np.mean(spread**2)) * spread * rng.standard_t(3, len(points))


def planar_sample(
    stations: np.ndarray,
    sites: np.ndarray,
    rng: np.random.Generator,
    *,
    errors: str = "spatial",
    slope: float = 1.0,
    periods: int = 1,
    covariance: Covariance | None = None,
    skewed: bool = False,
    control: float | None = None,
    error_rng: np.random.Generator | None = None,
) -> Sample:
    """Simulate y = slope * rain + error. A panel has period means, and a fifth of its readings missing.

    `control` adds one, with this correlation with the rain. The truth is then the map's own least-squares
    slope.
    """
    covariance = covariance or Covariance("exponential", SILL, RANGE)
    gauges = []
    outcomes = []
    for year in range(periods):
        rain = draw_field(np.vstack([stations, sites]), covariance, rng)
        if skewed:
            rain = np.exp(rain / np.sqrt(covariance.sill)) * np.sqrt(covariance.sill / (np.e * (np.e - 1)))
        rain += rng.normal() if periods > 1 else 0.0
        readings = rain[: len(stations)] + np.sqrt(covariance.nugget) * rng.standard_normal(len(stations))
        y = slope * rain[len(stations) :] + draw_errors(errors, sites, RANGE, error_rng or rng)
        present = rng.random(len(stations)) < (0.8 if periods > 1 else 1.0)
        gauges.append(
            pd.DataFrame({"x": stations[:, 0], "y": stations[:, 1], "year": year, "rain": readings})[present]
        )
        place = np.arange(len(sites))
        outcomes.append(
            pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "year": year, "place": place, "outcome": y})
        )
    if control is not None:
        true = rain[len(stations) :]
        other = draw_errors("spatial", sites, RANGE, rng) / np.sqrt(ERROR_VARIANCE)
        soil = control * true / np.sqrt(covariance.sill) + np.sqrt(1 - control**2) * other
        outcomes = [outcomes[-1].assign(soil=soil, outcome=y + soil)]
        slope = float(np.linalg.lstsq(np.column_stack([true, soil, np.ones(len(y))]), y + soil)[0][0])
    return Sample(
        pd.concat(outcomes, ignore_index=True),
        pd.concat(gauges, ignore_index=True),
        "outcome ~ rain" + " + soil" * (control is not None) + " | year" * (periods > 1),
        {"rain": slope},
        field_options={"xy": ("x", "y"), "period": "year" if periods > 1 else None},
    )


SURVEY_SLOPES = {
    "good_health": (0.12, 0.04),
    "poor_health": (-0.15, 0.0),
    "height": (2.4, 0.6),
    "days_absent": (-1.4, 0.5),
    "schooling": (1.3, -1.5),
}
_SURVEY_NOISE = {"good_health": 0.3, "poor_health": 0.33, "height": 5.5, "days_absent": 3.2, "schooling": 3.7}


def survey_sample(
    rng: np.random.Generator,
    *,
    rows: int = 8_892,
    periods: int = 22,
    gauges: int = 400,
    places: int = 300,
    districts: int = 200,
) -> Sample:
    """Simulate a survey shaped like the paper's application; three gauges in four report each year.

    The five outcomes are continuous, with slopes for girls and boys near the paper's estimates, and
    errors that hold district and year effects and a spatial shock in each year.
    """
    extent = np.array([2400.0, 900.0])
    covariance = Covariance("exponential", 0.06, 250.0, 0.015)
    stations = rng.uniform(0, extent, (gauges, 2))
    centres = rng.uniform(0, extent, (districts, 2))
    district = np.arange(places) % districts
    villages = centres[district] + rng.normal(0, 15, (places, 2))
    everywhere = np.vstack([stations, villages])
    rain = square_root(covariance.between(everywhere, everywhere)) @ rng.standard_normal(
        (len(everywhere), periods)
    )
    rain += rng.normal(0, 0.1, periods)
    gauge, when = np.nonzero(rng.random((gauges, periods)) < 0.75)
    readings = rain[gauge, when] + np.sqrt(covariance.nugget) * rng.standard_normal(len(gauge))
    table = pd.DataFrame(
        {"x": stations[gauge, 0], "y": stations[gauge, 1], "year": 1953 + when, "rain": readings}
    )

    place = rng.integers(places, size=rows)
    born = rng.integers(periods, size=rows)
    girl = rng.random(rows) < 0.52
    people = pd.DataFrame({"x": villages[place, 0], "y": villages[place, 1], "year": 1953 + born})
    people = people.assign(district=district[place], sex=np.where(girl, "girl", "boy"))
    people["season"] = rng.choice(["dry", "wet"], rows)
    shock_root = square_root(Covariance("exponential", 0.03, 300.0).between(villages, villages))
    for name, (for_girls, for_boys) in SURVEY_SLOPES.items():
        error = rng.standard_normal(rows) + (shock_root @ rng.standard_normal((places, periods)))[place, born]
        error += rng.normal(0, 0.4, districts)[district[place]] + rng.normal(0, 0.2, periods)[born]
        error += 0.1 * (people["season"] == "wet") - 0.5 * girl
        people[name] = (
            np.where(girl, for_girls, for_boys) * rain[gauges + place, born] + _SURVEY_NOISE[name] * error
        )
    truth = dict(zip(["rain:sex[girl]", "rain:sex[boy]"], SURVEY_SLOPES["height"], strict=True))
    formula = "height ~ rain:sex + sex + season | district + year"
    return Sample(people, table, formula, truth, field_options={"xy": ("x", "y"), "period": "year"})


def birth_survey(
    seed: int = 0, *, rows: int = 8_892, years: int = 22, gauges: int = 400, places: int = 300
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate people with birth dates, and skewed monthly rain at gauges, at the size of the paper's survey.

    Height rises by 3 with the log of the rain from ``born`` to ``turned_one``.
    """
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, [2400.0, 900.0], (gauges + places, 2))
    months = pd.period_range("1953-01", periods=12 * (years + 1), freq="M")
    root = square_root(Covariance("exponential", 0.3, 250.0).between(points, points))
    logs = (
        5
        + 0.6 * np.cos(months.month.to_numpy() * np.pi / 6)
        + root @ rng.normal(size=(len(root), len(months)))
    )
    gauge, when = np.nonzero(rng.random((gauges, len(months))) < 0.75)
    table = pd.DataFrame(points[gauge], columns=["x", "y"])
    table = table.assign(month=months.astype(str)[when], rain=np.exp(logs[gauge, when]))
    place = rng.integers(places, size=rows)
    day = rng.integers(365 * years, size=rows)
    lengths = months.days_in_month.to_numpy()
    so_far = np.repeat(np.exp(logs[gauges:]) / lengths, lengths, axis=1).cumsum(axis=1)
    born = months[0].start_time + pd.to_timedelta(day + 1, "D")
    people = pd.DataFrame(points[gauges + place], columns=["x", "y"])
    people = people.assign(
        village=place, born=born, turned_one=born + pd.Timedelta(days=364), cohort=born.year
    )
    shocks = root[gauges:] @ rng.normal(size=(len(root), years + 1))
    people["height"] = 140 + 3 * np.log(so_far[place, day + 365] - so_far[place, day])
    people["height"] += shocks[place, born.year - 1953] + rng.normal(0, 2, rows)
    return people, table


def planted_panel(
    farms: int, effect: Callable[[pd.DataFrame], Any], years: int = 25, gauges: int = 60, seed: int = 1
) -> tuple[pd.DataFrame, Field]:
    """Farms whose crop is `effect(table)` plus shocks that neighbours share, and the fitted field of rain."""
    rng = np.random.default_rng(seed)
    weather = Covariance("exponential", 1, 4)
    points = rng.uniform(0, 12, (gauges + farms, 2))
    table = pd.DataFrame(np.tile(points, (years, 1)), columns=["x", "y"])
    table["year"], table["place"] = np.divmod(np.arange(len(table)), len(points))
    rain, shocks = simulate_field(points, weather, draws=2 * years, random_seed=rng).reshape(2, -1)
    table["rain"] = rain
    table["crop"] = effect(table) + shocks + rng.normal(0, 0.5, len(table))
    field = fit_field("rain ~ 1", table[table["place"] < gauges], xy=("x", "y"), period="year")
    return table[table["place"] >= gauges].drop(columns="rain").dropna(), field
