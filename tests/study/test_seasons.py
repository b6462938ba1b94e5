import re

import pytest
from helpers import quietly
from scenes.sources import aggregate, check, network, slopes, winter_panel, yearly_panel

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
]


def test_product_that_is_right_at_the_gauges():

    def slope_with(product_error):
        farms, gauges, product = yearly_panel(product_error)
        return slopes(farms, gauges, field="value ~ product", grids={"product": product})

    check(lambda: slope_with(5), [1], within=0.1)
    check(lambda: slope_with(0), [1], within=0.1)


def test_crop_years_on_seasons_over_new_year():
    farms, gauges = winter_panel(network(45, 1974, 1981), ("11-01", "03-31"))
    with quietly():
        wanted = slopes(farms, gauges)
    assert wanted == pytest.approx([1], abs=0.25)
    crop_years = [f"{year - 1}/{year % 100}" for year in farms.year]
    check(lambda: slopes(farms.assign(year=crop_years), gauges), wanted)


def test_season_over_new_year_says_which_dates_a_label_covers():
    table = aggregate(network(first=1974, last=1977), season=("11-01", "03-31"))
    assert sorted(set(table.year)) == [1975, 1976, 1977]
    assert re.search("1974-11-01.*1975-03-31", " ".join(table.attrs["notes"]))


def test_bins_between_infinite_edges():
    farms, gauges, _ = yearly_panel(0)
    gauges = gauges.rename(columns={"value": "rain"})

    def slopes_of(edges):
        return slopes(farms, gauges, f"crop ~ bins(rain, {edges}) | farm + year", "rain ~ 1")

    with quietly():
        wanted = slopes_of("[45, 55]")
    assert 0 < wanted[0] < wanted[1]
    check(lambda: slopes_of("[-inf, 45, 55, inf]"), wanted)
