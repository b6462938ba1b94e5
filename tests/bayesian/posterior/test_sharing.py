from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes
from hypothesis import given, strategies as st

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior import collapsed, independence
from bayes_misalign.bayesian.posterior.sharing import RecurringRows
from bayes_misalign.core.errors import Log

PEOPLE, GAUGES = panel_tables(gauges=20, places=12, years=5)
RNG = np.random.default_rng(0)
# Some places lack some years, and one year of readings has no outcomes.
PEOPLE = PEOPLE[(RNG.random(len(PEOPLE)) < 0.85) & (PEOPLE["year"] != PEOPLE["year"].min() + 1)]
PEOPLE = pd.concat([PEOPLE, PEOPLE[::3].assign(outcome=lambda rows: rows["outcome"] + 1)], ignore_index=True)
PEOPLE = PEOPLE.assign(
    age=RNG.normal(size=len(PEOPLE)), side=PEOPLE["place"] % 2, weight=1.0 + PEOPLE["place"]
)


@pytest.fixture
def always_shared(monkeypatch):
    monkeypatch.setattr(collapsed, "shared_work", lambda *_: 0.0)


@given(st.lists(st.lists(st.integers(0, 4), min_size=1, max_size=6), min_size=1, max_size=4))
def test_a_network_holds_each_periods_rows_once_and_no_more_rows_than_it_must(periods):
    network = RecurringRows.of([np.array(keys)[:, None] for keys in periods])
    kinds = np.concatenate(periods)[network.first]
    for number, keys in enumerate(periods):
        assert kinds[network.positions[number]].tolist() == keys
        assert sorted([*network.positions[number], *network.absent(number)]) == list(range(len(network)))
    assert len(network) == sum(max(keys.count(kind) for keys in periods) for kind in range(5))


@pytest.mark.parametrize(
    ("formula", "field", "errors", "options"),
    [
        ("rain | place + year", {"fixed": None}, "spatial", {}),
        ("rain + age | year", {"fixed": None, "lasting": True}, "spatial", {"weights": "weight"}),
        ("rain:C(side) | side[year]", {"formula": "rain ~ x"}, "cluster", {}),
        ("0 + rain + rain:age", {"fixed": {"range": 3, "nugget": 0}, "lasting": False}, "independent", {}),
    ],
)
def test_one_factor_gives_the_density_and_draws_of_a_factor_a_period(
    always_shared, formula, field, errors, options
):
    with quietly():
        study = bm.Study(f"outcome ~ {formula}", PEOPLE, panel_field(GAUGES, **field), **options)
        groups = study.clusters("place", Log()) if errors == "cluster" else None
    apart = collapsed.CollapsedPosterior(study, errors, groups)
    start = apart.first_guess[0]
    task = start + 0.5 * np.random.default_rng(1).normal(size=(4, len(start))), np.random.SeedSequence(0)
    for ours, theirs in zip(apart.sharing()(task), apart(task), strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-6)


def test_a_factor_is_shared_only_where_the_places_recur():
    people, gauges = panel_tables(gauges=20, places=60, years=8)
    field = panel_field(gauges)
    scattered = people.assign(x=people["x"] + np.random.default_rng(0).uniform(0, 0.1, len(people)))
    with quietly():
        studies = [bm.Study("outcome ~ rain | year", rows, field) for rows in (people, scattered)]
    targets = [collapsed.CollapsedPosterior(study, "independent", None) for study in studies]
    assert [target.sharing() is None for target in targets] == [False, True]


def test_a_shared_factor_that_is_off_is_not_used(always_shared, monkeypatch):
    study = bm.Study("outcome ~ rain | place + year", PEOPLE, panel_field(GAUGES))
    exact, build = collapsed.CollapsedPosterior(study, "independent", None), collapsed.SharedFactor
    assert independence.shortcut(exact, 1000, False).shared is not None
    monkeypatch.setattr(collapsed, "SharedFactor", lambda own, *rest: build(replace(own, nugget=9.0), *rest))
    assert independence.shortcut(exact, 1000, False).shared is None


def test_a_dozen_slopes_mix():
    people, gauges = panel_tables(gauges=30, places=36, years=4)
    study = bm.Study(
        "outcome ~ rain:C(zone) | place", people.assign(zone=people["place"] % 12), panel_field(gauges)
    )
    with quietly():
        result = bm.sample_posterior(study, errors="independent", random_seed=1)
    assert len(slopes(result)) == 12 and result.diagnostics["ess_bulk_beta"] > 400
