"""Reference values from an independent prototype, on data that do not ship."""

import numpy as np
import pytest
from helpers import quietly, slopes

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.InferenceWarning")


def test_rivers_first_stage(rivers):
    assert rivers.field.params.to_dict() == pytest.approx(
        {"sill": 3.903, "range": 7.159, "nugget": 0, "mean": 1.946}, abs=1e-3
    )
    assert rivers.field.loglik == pytest.approx(-570.789, abs=1e-3)


def test_rivers_slopes(rivers):
    assert slopes(bm.krige_and_regress(rivers, se="naive"))[0, :2] == pytest.approx([-0.630, 0.083], abs=1e-3)
    assert slopes(bm.two_step_bootstrap(rivers, draws=4000, random_seed=1))[0, 1] == pytest.approx(
        0.084, abs=0.004
    )
    with pytest.warns(bm.InferenceWarning, match="reject the model"):
        assert slopes(bm.minimum_distance(rivers))[0, 0] == pytest.approx(-0.53, abs=0.02)


@pytest.mark.slow
def test_rivers_posterior(rivers):
    result = bm.sample_posterior(rivers, draws=1500, random_seed=1, cores=2)
    estimate, sd = slopes(result)[0, :2]
    assert estimate == pytest.approx(-0.43, abs=0.02) and sd == pytest.approx(0.04, abs=0.005)
    assert result.diagnostics["r_hat"] < 1.01


def test_wheat(real_data):
    folder = real_data / "plains_wheat"
    gauges = bm.log_anomaly(
        folder / "stations.csv", "sep_jun_mm", station="station", min_periods=20, name="rain"
    )
    field = bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year", method="ml", lasting=False)
    np.testing.assert_allclose(field.params, [0.0429, 146.6, 0.0123], rtol=3e-3)
    study = bm.Study("log(yield_bu_acre) ~ rain | fips + year", folder / "counties.csv", field)
    # The reference has no small-sample factors, which make up to 2% here.
    for expected, options in [
        (0.027, {"se": "naive"}),
        (0.030, {"se": "robust"}),
        (0.029, {"se": "cluster", "cluster": "fips"}),
        (0.073, {"se": "cluster", "cluster": "year"}),
    ]:
        with quietly():
            estimate, se = slopes(bm.krige_and_regress(study, **options))[0, :2]
        assert estimate == pytest.approx(0.433, abs=5e-4)
        assert se == pytest.approx(expected, rel=0.025), options
