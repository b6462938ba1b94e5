"""Each docstring gives the fault that its test guards against."""

import pymc as pm
import pytest
from scenes.one_period import assert_close, fit, sample, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_predict_field_works_in_a_named_model(uncompiled):
    """A KeyError escapes, because the draws of the slope are called "name::beta"."""
    stations, outcomes = tables(20, 15)
    study = bm.Study("h ~ rain", outcomes, fit("rain ~ 1", stations))

    def predict(name):
        with pm.Model(name) as model:
            bm.outcome_regression(study, bm.gaussian_field(study.field))
            idata = sample(5, step=pm.Metropolis(model.free_RVs, blocked=True))
        return bm.predict_field(idata, model, outcomes[:3], random_seed=1, progressbar=False)

    assert_close(predict("name"), predict(""))
