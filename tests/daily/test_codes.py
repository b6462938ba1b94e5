from pathlib import Path

import numpy as np
import pytest
from scenes.sources import (
    DAYS,
    by_month,
    cell_totals,
    check,
    coded,
    findings_of_a_unit,
    grid,
    mean_total,
    network,
    some,
)

import bayes_misalign as bm

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
]


def test_trace_written_as_minus_one():
    days = network()
    traces = some(days, 0.3) & (days.rain_mm == 0)
    wanted = mean_total(days)
    check(lambda: mean_total(coded(days, traces, np.nan)), wanted, within=0.04)
    check(lambda: mean_total(coded(days, traces, -1)), wanted, within=0.04)


def test_gaps_written_as_minus_nine():
    days = network()
    wanted = mean_total(days)
    check(lambda: mean_total(coded(days, some(days, 0.01), -9)), wanted, within=0.02)
    many = coded(days, some(days, 0.05), -9)
    check(lambda: mean_total(many), wanted, within=0.02)


def test_code_for_gaps_beside_a_code_for_traces():
    days = network()
    days.loc[0, "rain_mm"] = 120.0
    wanted = mean_total(days)
    gaps = coded(days, some(days, 0.05), -99.9)
    check(lambda: mean_total(gaps), wanted, within=0.02)
    both = coded(gaps, gaps.index == 1, -1)
    check(lambda: mean_total(both), wanted, within=0.02)


def test_code_in_the_months_of_a_wet_climate():
    months = by_month(network())
    months["rain_mm"] *= 5
    gaps = some(months, 0.1)
    wanted = mean_total(months)
    check(lambda: mean_total(coded(months, gaps, np.nan)), wanted, within=0.02)
    with pytest.raises(bm.InputError, match=r"missing=\[999\.9\]"):
        mean_total(coded(months, gaps, 999.9))


def test_code_hidden_by_one_cloudburst():
    days = network()
    gaps = some(days, 0.03)
    with pytest.raises(bm.InputError, match=r"missing=\[999\.9\]"):
        mean_total(coded(days, gaps, 999.9))
    days.loc[0, "rain_mm"] = 520.0
    with pytest.raises(bm.InputError, match=r"missing=\[999\.9\]"):
        mean_total(coded(days, gaps, 999.9))


def test_file_of_a_gauge_that_holds_only_the_code():
    days = network()
    Path("gauges").mkdir()

    def mean_with(code):
        for station, own in coded(days, days.station == 3, code).groupby("station"):
            own.to_csv(f"gauges/{station}.csv", index=False)
        return mean_total("gauges")

    wanted = mean_total(days[days.station != 3])
    check(lambda: mean_with(np.nan), wanted)
    check(lambda: mean_with(-99.9), wanted)


def test_negative_code_in_a_grid_of_rain():
    check(lambda: cell_totals(grid(np.where(DAYS.day == 9, np.nan, 2), DAYS)), [730])
    product = grid(np.where(DAYS.day == 9, -99, 2), DAYS)
    check(lambda: cell_totals(product), [730])


def test_code_declared_for_a_grid():
    product = grid(np.where(DAYS.day == 9, 99.9, 25), DAYS, "tmax_c")
    check(lambda: cell_totals(product.where(product < 99), "mean(tmax_c)"), [25])
    check(lambda: cell_totals(product, "mean(tmax_c)", missing=[99.9]), [25])


def test_gauge_on_a_summit_is_not_in_another_unit():
    days = network()
    first = days.station == 1
    assert not findings_of_a_unit(days, "mean(tmax_c)")
    switched = first & (days.date.dt.year == 2002)
    fahrenheit = days.assign(tmax_c=days.tmax_c.mask(switched, 1.8 * days.tmax_c + 32))
    assert findings_of_a_unit(fahrenheit, "mean(tmax_c)")
    summit = days.assign(tmax_c=days.tmax_c.mask(first, days.tmax_c - 12))
    assert not findings_of_a_unit(summit, "mean(tmax_c)")


def test_a_line_of_spaces_is_no_reading():
    days = network()
    lines = days.to_csv(index=False).splitlines()
    Path("days.csv").write_text("\n".join([*lines[:5], "   ", *lines[5:]]))
    assert mean_total("days.csv") == pytest.approx(mean_total(days))
