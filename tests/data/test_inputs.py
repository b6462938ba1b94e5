"""Ordinary inputs that break comparable tools. Each case runs through the library and the command."""

import codecs
import io
import re
import tracemalloc
import warnings
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from helpers import quietly, slopes, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.core import errors as limits
from bayes_misalign.datasets import simulated as designs

LONLAT = ("lon", "lat")


def clean_tables(periods=1):
    rng = np.random.default_rng(1)
    drawn = designs.planar_sample(*rng.uniform(0, 10, (2, 70, 2)), rng, errors="independent", periods=periods)

    def placed(table):
        return table.assign(
            lon=-105 + table.pop("x") / 5, lat=38 + table.pop("y") / 5, year=1990 + table["year"]
        )

    outcomes = placed(drawn.outcomes).assign(
        age=rng.normal(40, 5, len(drawn.outcomes)), team=lambda t: t["place"] % 5
    )
    return outcomes.round(5), placed(drawn.stations).assign(rain=lambda t: t["rain"] + 20).round(5)


OUTCOMES, STATIONS = clean_tables()
PANEL = clean_tables(2)


class Refused(Exception):
    pass


@pytest.fixture(params=["library", "command"])
def analyse(request, tmp_path, command):
    """Krig-and-regress; gives (slope's row, all that was said), or raises Refused with the message."""

    def through_library(outcomes, stations, formula, field, options):
        second = {name: options.pop(name) for name in ("se", "cluster") if name in options}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                study = bm.Study(
                    formula,
                    outcomes,
                    bm.fit_field(field, stations, **options),
                    missing=options.get("missing"),
                )
                result = bm.krige_and_regress(study, **second)
            except bm.InputError as error:
                raise Refused(str(error)) from error
        assert {str(item.message) for item in caught} <= set(result.warnings)
        return slopes(result)[0], "\n".join(result.warnings + result.notes)

    def through_command(outcomes, stations, formula, field, options):
        paths = []
        for name, table in (("outcomes.csv", outcomes), ("stations.csv", stations)):
            paths.append(tmp_path / name if isinstance(table, pd.DataFrame) else table)
            if isinstance(table, pd.DataFrame):
                table.to_csv(paths[-1], index=False)
        flags = []
        for name, value in options.items():
            value = "no" if value is False else value
            flags += (
                [f"--missing={v}" for v in value or ["none"]]
                if name == "missing"
                else [f"--{name}", *np.atleast_1d(value)]
            )
        status, out, err = command(
            "fit", *paths, "--formula", formula, "--field", field, "--method", "krige", *flags
        )
        if status:
            assert status == 2 and err.count("error:") == 1 and "Traceback" not in err and not out
            raise Refused(err)
        return np.array(re.search(r"^ *krige .*", out, re.M)[0].split()[-4:], dtype=float), err

    def run(outcomes=OUTCOMES, stations=STATIONS, formula="outcome ~ rain", field="rain ~ 1", **options):
        options = options if "xy" in options else {"lonlat": LONLAT} | options
        route = through_library if request.param == "library" else through_command
        return route(outcomes, stations, formula, field, options)

    return run


def same(found, expected):
    # The command prints four digits.
    np.testing.assert_allclose(found[0], expected[0], rtol=1.1e-3)


def with_cell(table, row, **values):
    table = table.astype({name: object for name, value in values.items() if isinstance(value, str)})
    for name, value in values.items():
        table.loc[row, name] = value
    return table


def projected(table, scale=1.0, shift=0.0):
    return table.assign(
        east=((table["lon"] + 105) * 1e5).round() * scale + shift,
        north=((table["lat"] - 38) * 1e5).round() * scale + shift,
    )


def test_units_shifts_integers_row_order_and_scale(analyse):
    xy = {"xy": ("east", "north")}
    expected = analyse(projected(OUTCOMES), projected(STATIONS), **xy)
    same(analyse(projected(OUTCOMES, 1e-3), projected(STATIONS, 1e-3), **xy), expected)
    whole = (
        projected(t, shift=5e6).astype({"east": int, "north": int}).iloc[::-1] for t in (OUTCOMES, STATIONS)
    )
    same(analyse(*whole, **xy), expected)
    same(
        [
            1e6
            * analyse(projected(OUTCOMES), projected(STATIONS).assign(rain=STATIONS["rain"] * 1e6), **xy)[0]
        ],
        expected,
    )


def test_longitude_conventions_and_the_date_line(analyse):
    same(analyse(OUTCOMES.assign(lon=OUTCOMES["lon"] + 360)), analyse())
    same(
        analyse(*(t.assign(lon=(t["lon"] + 284 + 180) % 360 - 180) for t in (OUTCOMES, STATIONS))), analyse()
    )


SWAP = {"lon": "lat", "lat": "lon"}
NEAR_EQUATOR = [t.assign(lon=t["lon"] + 140, lat=t["lat"] - 33) for t in (OUTCOMES, STATIONS)]
NOISE = STATIONS.assign(rain=np.random.default_rng(0).normal(size=70))
GAUGES = PANEL[1]
REFUSALS = {
    "projected as lon/lat": (
        {"stations": STATIONS.assign(lon=STATIONS["lon"] * 1e4, lat=4e6 + STATIONS["lat"])},
        "'lon' and 'lat' of the stations.*projected",
    ),
    "swapped out of range": ({"outcomes": OUTCOMES.rename(columns=SWAP)}, "outcomes.*swapped"),
    "swapped in range": (
        {"outcomes": NEAR_EQUATOR[0].rename(columns=SWAP), "stations": NEAR_EQUATOR[1]},
        "swapped",
    ),
    "sign lost": ({"outcomes": OUTCOMES.assign(lon=-OUTCOMES["lon"])}, "longitude has lost its sign"),
    "panel without period": ({"stations": GAUGES}, "period='year'"),
    "period without stations": (
        {"outcomes": PANEL[0], "stations": GAUGES.query("year == 1990"), "period": "year"},
        r"1991 \(no stations\)",
    ),
    "period with too few": (
        {"outcomes": PANEL[0], "stations": GAUGES[: (GAUGES["year"] == 1990).sum() + 2], "period": "year"},
        r"1991 \(too few",
    ),
    "infinity": (
        {"outcomes": with_cell(OUTCOMES, 3, outcome=np.inf)},
        "'outcome' of the outcomes.*infinite in rows [35]",
    ),
    "code -9999": ({"stations": with_cell(STATIONS, 3, rain=-9999)}, r"missing=\[-9999\]"),
    "code -99": (
        {"outcomes": with_cell(OUTCOMES, 3, age=-99), "formula": "outcome ~ rain + age"},
        "--missing=-99",
    ),
    "text among numbers": (
        {"outcomes": with_cell(OUTCOMES, 3, age="forty"), "formula": "outcome ~ rain + age"},
        "'age'.*'forty'",
    ),
    "zero under a log": (
        {"stations": with_cell(STATIONS, 3, rain=0), "field": "log(rain) ~ 1"},
        r"log\(rain\) is not finite in rows [35]",
    ),
    "no correlation": ({"stations": NOISE}, "not identified"),
    "beyond reach": ({"outcomes": OUTCOMES.assign(lat=OUTCOMES["lat"] + 9)}, "not identified"),
    "absorbed slope": (
        {
            "outcomes": pd.concat([OUTCOMES, OUTCOMES.assign(outcome=OUTCOMES["age"])]),
            "formula": "outcome ~ rain | place",
        },
        "slope of rain is not identified",
    ),
    "formula power": ({"formula": "outcome ~ rain + rain^2"}, r"I\(rain\*\*2\)"),
    "a field mixed with a column": ({"formula": "outcome ~ I(rain * age)"}, "rain:age"),
    "misspelt column": ({"formula": "outcome ~ rain + agee"}, "Did you mean 'age'"),
    "misspelt option": ({"covariance": "exponental"}, "Did you mean 'exponential'"),
    "code in a formula": ({"formula": "outcome ~ rain + print(age)"}, "Unknown function 'print'"),
    "replicates without a nugget": (
        {"stations": pd.concat([STATIONS, STATIONS[:1].assign(rain=21.0)]), "nugget": False},
        "only a nugget",
    ),
    "no tilde": ({"formula": "outcome rain"}, "two sides"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(analyse, case):
    arguments, message = REFUSALS[case]
    with pytest.raises(Refused, match=message):
        analyse(**arguments)


WARNINGS = {
    "degrees as x/y": ({"xy": LONLAT}, "look like degrees"),
    "null island": ({"outcomes": with_cell(OUTCOMES, 3, lon=0, lat=0)}, r"Rows [35] .* at \(0, 0\)"),
    "replicates": (
        {"stations": pd.concat([STATIONS, STATIONS[:2].assign(rain=STATIONS["rain"][:2] + 0.5)])},
        "replicates, under a nugget",
    ),
    "collinear controls": (
        {
            "outcomes": OUTCOMES.assign(months=12 * OUTCOMES["age"]),
            "formula": "outcome ~ rain + age + months",
        },
        "Dropped controls.*months",
    ),
    "few clusters": ({"se": "cluster", "cluster": "team"}, "only 5 clusters"),
    "nearly beyond reach": (
        {"outcomes": OUTCOMES.assign(lat=OUTCOMES["lat"] / 3 + 28.1)},
        "nearly beyond the reach",
    ),
    "labels in mixed case": (
        {
            "outcomes": OUTCOMES.assign(sex=["girl", "boy"] * 34 + ["Girl"] * 2),
            "formula": "outcome ~ rain | sex",
        },
        "differ only in case",
    ),
}


@pytest.mark.parametrize("case", WARNINGS)
def test_warnings_name_the_cause(analyse, case):
    arguments, message = WARNINGS[case]
    assert re.search(message, analyse(**arguments)[1])


def test_clean_tables_raise_no_warning(analyse):
    assert not re.search("warning|Dropped|Rows", analyse()[1])


def test_gaussian_covariance_with_near_coincident_stations_is_stable(analyse):
    outcomes, smooth = (
        t.assign(rain=np.sin(4 * t["lon"]) + np.cos(5 * t["lat"])) for t in (OUTCOMES, STATIONS)
    )
    outcomes = outcomes.assign(outcome=outcomes.pop("rain") + outcomes["age"] / 20)
    close = pd.concat([smooth, smooth[:3].assign(lon=smooth["lon"][:3] + 1e-8)], ignore_index=True)
    found = analyse(outcomes, close, covariance="gaussian", nugget=False)
    assert "jitter" in found[1]
    without = analyse(outcomes, smooth, covariance="gaussian", nugget=False)[0]
    assert found[0][0] == pytest.approx(without[0], abs=0.02 * without[1])


def test_many_outcomes_at_one_place_share_a_site(analyse):
    tripled = pd.concat([OUTCOMES] * 3)
    # Field errors hold the residuals fixed, so copies of a row add no false precision.
    same(analyse(tripled), analyse())
    assert (
        len(
            bm.Study("outcome ~ rain", tripled, bm.fit_field("rain ~ 1", STATIONS, lonlat=LONLAT))
            .covariates[0]
            .sites
        )
        == 70
    )


def test_aligned_sites_give_ols(analyse):
    aligned = STATIONS.assign(outcome=STATIONS["rain"] + OUTCOMES["age"])
    expected = stats.linregress(aligned["rain"], aligned["outcome"])
    same(
        [analyse(aligned.drop(columns="rain"), nugget=False, se="naive")[0][:2]],
        [[expected.slope, expected.stderr]],
    )


def test_exact_repeats_count_once(analyse):
    found = analyse(stations=pd.concat([STATIONS, STATIONS[:4]]))
    same(found, analyse())
    assert "count once" in found[1]


@pytest.mark.parametrize("spelling", [str, float, lambda year: f"{year}.0"])
def test_periods_match_however_they_are_typed(analyse, spelling):
    options = {"stations": PANEL[1], "period": "year", "formula": "outcome ~ rain | year"}
    same(
        analyse(PANEL[0].assign(year=PANEL[0]["year"].map(spelling)), **options), analyse(PANEL[0], **options)
    )


@pytest.mark.parametrize(
    ("cell", "options"), [(np.nan, {}), ("NA", {}), (" ", {}), (-9999, {"missing": [-9999]})]
)
def test_missing_rows_are_dropped_and_counted(analyse, cell, options):
    found = analyse(with_cell(OUTCOMES, 3, outcome=cell), with_cell(STATIONS, 5, rain=cell), **options)
    same(found, analyse(OUTCOMES.drop(3), STATIONS.drop(5)))
    assert found[1].count("Dropped 1 of 70 rows") == 2


def test_a_real_value_that_looks_like_a_code_can_be_kept(analyse):
    assert np.isfinite(
        analyse(with_cell(OUTCOMES, 3, age=999), formula="outcome ~ rain + age", missing=[])[0]
    ).all()


def test_names_with_spaces_and_accents_and_ids_with_leading_zeros(analyse):
    names = {"rain": "pluie été", "outcome": "récolte (t)", "lon": "long. °"}
    ids = OUTCOMES.assign(id=["01", "1", "001", "10", "010"] * 14)
    found = analyse(
        ids.rename(columns=names),
        STATIONS.rename(columns=names),
        "`récolte (t)` ~ `pluie été` | id",
        "`pluie été` ~ 1",
        lonlat=("long. °", "lat"),
    )
    same(found, analyse(formula="outcome ~ rain | team"))


NAMED = STATIONS.assign(name="Cañon, élevé")
TEXT = NAMED.to_csv(index=False)
SEMICOLONS = NAMED.to_csv(index=False, sep=";", decimal=",")
FILES = {
    "bom": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": NAMED.to_csv(index=False, sep="\t").encode("utf-16-le"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "quoted decimal commas": NAMED.to_csv(index=False, decimal=",").encode(),
    "declared separator": f"sep=;\n{SEMICOLONS}".encode(),
    "tabs": NAMED.to_csv(index=False, sep="\t").encode(),
    "spaces": STATIONS.to_string(index=False).encode(),
    "titles and blanks": f"Rain gauges, 1990\nSource: survey,,,,\n\n{TEXT}\n,,,,\nEnd of report\n".encode(),
    "capitals and padding": STATIONS.rename(columns=str.upper)
    .to_csv(index=False)
    .replace(",", " , ")
    .encode(),
    "typographic minus": TEXT.replace("-", "−").encode(),
}


@pytest.mark.parametrize("variant", FILES)
def test_text_files_as_people_save_them(analyse, tmp_path, variant):
    (path := tmp_path / "saved.csv").write_bytes(FILES[variant])
    same(analyse(stations=path), analyse())


@pytest.mark.parametrize("writer", ["to_excel", "to_stata", "to_parquet"])
def test_other_formats(analyse, tmp_path, writer):
    path = tmp_path / {"to_excel": "s.xlsx", "to_stata": "s.dta", "to_parquet": "s.parquet"}[writer]
    getattr(STATIONS, writer)(path)
    same(analyse(stations=path), analyse())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("lon,lat,rain\n", "no rows"),
        ("1.5,2,3\n4,5.5,6\n", "no header"),
        ("lon,lat,rain\n1,2,3\n1,2,3\n4,5,6,5\n", "lines 4 have more cells"),
        ("lon,lat,lon\n1,2,3\n", "more than one column"),
        ("lon;lat;rain\n1;2;1,234\n3;4;2,500\n", "decimal or a thousands"),
        ("lon;lat;rain\n1;2;1,25\n3;4;2.5\n", "one mark throughout"),
    ],
)
def test_broken_or_ambiguous_files(analyse, tmp_path, content, message):
    (path := tmp_path / "saved.csv").write_text(content)
    with pytest.raises(Refused, match=message):
        analyse(stations=path)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,234",0.5\n', {}, 1234),
        ("a;b\n1.234;0,5\n", {}, 1234),
        ("a;b\n1,234;0,5\n", {}, 1.234),
        ("a;b\n1,234;5\n", {"decimal": ","}, 1.234),
        ("a;b\n1 234,5;5\n", {}, 1234.5),
    ],
)
def test_thousands_separators_are_read_by_the_rest_of_the_file(tmp_path, content, options, expected):
    (path := tmp_path / "saved.csv").write_text(content)
    assert bm.read_table(path, **options)["a"].item() == expected


def test_workbook_with_several_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        OUTCOMES.to_excel(writer, sheet_name="people", index=False)
        STATIONS.to_excel(writer, sheet_name="gauges", index=False, startrow=2)
    with pytest.raises(bm.InputError, match="people, gauges"):
        bm.read_table(path)
    np.testing.assert_array_equal(bm.read_table(path, sheet="gauges"), STATIONS)


def test_a_geodataframes_crs_decides():
    outcomes, stations = (
        gpd.GeoDataFrame(
            t.drop(columns=list(LONLAT)), geometry=gpd.points_from_xy(t["lon"], t["lat"]), crs=4326
        )
        for t in (OUTCOMES, STATIONS)
    )

    def slope(outcomes, stations, **options):
        return slopes(
            bm.krige_and_regress(
                bm.Study("outcome ~ rain", outcomes, bm.fit_field("rain ~ 1", stations, **options))
            )
        )

    expected = slope(OUTCOMES, STATIONS, lonlat=LONLAT)
    np.testing.assert_allclose(slope(outcomes, stations), expected)
    np.testing.assert_allclose(slope(outcomes.to_crs(32613), stations.to_crs(32613)), expected, rtol=5e-3)
    with pytest.raises(bm.InputError, match="EPSG:4326.*EPSG:32613"):
        slope(outcomes.to_crs(32613), stations)


def test_hostile_labels_stay_text(tmp_path):
    outcomes = OUTCOMES.assign(**{"=1+1": ["<script>alert(1)</script>", "$a_b^$"] * 35}).rename(
        columns={"outcome": "<b>y</b>"}
    )
    study = bm.Study("`<b>y</b>` ~ `=1+1`:rain", outcomes, bm.fit_field("rain ~ 1", STATIONS, lonlat=LONLAT))
    with quietly():
        result = bm.krige_and_regress(study)
    page = bm.write_report(tmp_path / "report.html", result).read_text()
    for html in (page, result._repr_html_(), bm.to_markdown(result)):
        assert "<script>" not in html and "<b>y" not in html and "&lt;script&gt;" in html
    assert pd.read_csv(io.StringIO(bm.to_csv(bm.compare(result))))["term"].str.startswith("'=1+1").all()


def test_a_misspelt_keyword_gets_the_closest_name(study):
    for call in (
        lambda: bm.two_step_bootstrap(study, random_sead=1),
        lambda: bm.minimum_distance(study, random_sead=1),
    ):
        with pytest.raises(bm.InputError, match="Did you mean 'random_seed'"):
            call()


def test_inputs_are_left_unchanged():
    outcomes, stations = with_cell(OUTCOMES, 3, outcome=-9999), STATIONS.assign(lon=STATIONS["lon"] + 360)
    before = outcomes.copy(), stations.copy()
    with quietly():
        bm.Study(
            "outcome ~ rain", outcomes, bm.fit_field("rain ~ 1", stations, lonlat=LONLAT), missing=[-9999]
        )
    assert outcomes.equals(before[0]) and stations.equals(before[1])


@pytest.mark.parametrize(
    "method",
    [
        partial(bm.minimum_distance, moments="kriging"),
        partial(bm.sample_posterior, sampler="nuts"),
        bm.krige_and_gls,
        bm.joint_model,
    ],
)
def test_dense_methods_refuse_too_many_places_before_allocating(study, method):
    places = np.random.default_rng(0).uniform(0, 20, (30_000, 3))
    large = bm.Study("outcome ~ rain", pd.DataFrame(places, columns=["x", "y", "outcome"]), study.field)
    tracemalloc.start()
    try:
        with pytest.raises(bm.SizeLimitError, match=r"at most 5,000 .* has 30,000\. \w"):
            method(large)
        # One matrix of places by places would take 7 GB.
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()


def test_the_command_refuses_what_is_over_a_limit(analyse, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "stations in a period", 50)
    with pytest.raises(Refused, match="at most 50 stations in a period; this problem has 70"):
        analyse()


def test_a_trend_in_the_coordinates_ignores_their_names_and_conventions():
    def kriged(outcomes, stations, **names):
        field = bm.fit_field("rain ~ lon + lat", stations, lonlat=LONLAT)
        return bm.Study("outcome ~ rain", outcomes, field, **names).kriged

    expected = kriged(OUTCOMES, STATIONS)
    renamed = OUTCOMES.assign(east=OUTCOMES["lon"] + 360).drop(columns="lon")
    np.testing.assert_allclose(kriged(renamed, STATIONS, lonlat=("east", "lat")), expected)
    across = (t.assign(lon=(t["lon"] + 284 + 180) % 360 - 180) for t in (OUTCOMES, STATIONS))
    np.testing.assert_allclose(kriged(*across), expected, rtol=1e-5)


@pytest.mark.parametrize("spelling", ["{} m", "${}", "{}%", "({})"])
def test_amounts_with_a_unit_never_become_dummies_unasked(spelling):
    people, gauges = tiny_tables(sites=15, repeats=4)
    people["size"] = [spelling.format(100 + row % 12) for row in range(len(people))]
    with pytest.raises(bm.InputError, match="'size' .* must be numeric"):
        tiny_study("outcome ~ rain + size", tables=(people, gauges))
    asked = tiny_study("outcome ~ rain + C(size)", tables=(people, gauges))
    assert sum("size" in name for name in asked.linear.control_names) == 11
