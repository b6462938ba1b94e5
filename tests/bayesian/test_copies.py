import pytest
from scenes.downloads import demo_study

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_prior_from_pymc_dims():
    """A prior from pymc.dims, passed by its values as PyTensor advises, can be the slope of effect."""
    import pymc as pm

    dims = pytest.importorskip("pymc.dims")
    study, _ = demo_study()
    with pm.Model(coords={"term": study.terms}):
        slopes = dims.Normal("slopes", 0, 2, dims="term").values
        assert bm.effect(study, slopes).ndim == 1


def test_step_on_a_copy_of_the_distance_model():
    """A copy of distance_model(study) takes the package's steps, as the model itself does."""
    model = bm.distance_model(demo_study()[0]).copy()
    assert bm.QuasiPosteriorMetropolis(model=model).vars
