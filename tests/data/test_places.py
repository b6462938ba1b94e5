import numpy as np
import pandas as pd
import pytest
from scenes.reported import counties, fit, kriged, near, panel, study, warnings_of

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("crs", [3460, 3832])
def test_projected_polygons_across_180(crs):
    farms, gauges, places = counties(178.25, -19)
    clean = study(farms, gauges, places=places, on="farm")
    near(bm.krige_and_regress(clean), 1)
    projected = places.to_crs(crs)
    np.testing.assert_allclose(
        kriged(study(farms, gauges, places=projected, on="farm")), kriged(clean), atol=0.5
    )


@pytest.mark.parametrize(("west", "south", "lowest"), [(178.25, -19, -180), (-1.75, 6, 0)], ids=["180", "0"])
def test_polygons_uncut_where_longitudes_wrap(west, south, lowest):
    shapely = pytest.importorskip("shapely")
    farms, gauges, places = counties(west, south)
    clean = study(farms, gauges, places=places, on="farm")
    near(bm.krige_and_regress(clean), 1)
    shapes = shapely.transform(
        places.geometry.to_numpy(), lambda c: np.column_stack([(c[:, 0] - lowest) % 360 + lowest, c[:, 1]])
    )
    wrapped = places.set_geometry(shapes, crs=4326)
    np.testing.assert_allclose(
        kriged(study(farms, gauges, places=wrapped, on="farm")), kriged(clean), atol=0.5
    )


def test_county_codes_that_repeat_in_the_next_state():
    farms, gauges, places = counties(-104, 38)
    others = places.set_geometry(places.translate(3, 0)).assign(state="b")
    farms, places = farms.assign(state="a"), pd.concat([places.assign(state="a"), others], ignore_index=True)
    near(fit(farms, gauges, places=places, on=["state", "farm"]), 1)
    assert "several places" in warnings_of(lambda: fit(farms, gauges, places=places, on="farm"))


def test_displacement_in_metres():
    farms, gauges = panel(2, farms=150)
    farms = farms.assign(km=np.where(farms.farm % 3, 5, 2), radius=lambda table: 1000 * table.km)
    near(fit(farms, gauges, "crop ~ rain | t", displacement="km"), 1)
    with pytest.raises(bm.InputError, match="The displacement is 5,000"):
        fit(farms, gauges, "crop ~ rain | t", displacement="radius")
