"""What the harvest would have been with a set amount of rain, on the demo's farms."""

import bayes_misalign as bm


def main(draws=500, tune=500, chains=2, rows=60):
    farms, stations = (table.query("year == 1986") for table in bm.demo_data())
    farms = farms[:rows]
    study = bm.Study("crop ~ rain + elev_m", farms, bm.fit_field("rain ~ 1", stations, lonlat=("lon", "lat")))
    idata = bm.sample_posterior(study, draws=draws, tune=tune, chains=chains, random_seed=1).idata

    # With one seed the two predictions share their noise, so their difference is the effect alone.
    model, options = bm.joint_model(study), {"thin": 5, "random_seed": 1}
    normal = bm.predict_outcome(idata, model, farms, given={"rain": 0.0}, **options)
    drought = bm.predict_outcome(idata, model, farms, given={"rain": -0.5}, **options)
    loss = (drought - normal).mean("row")
    print(f"A drought changes the mean harvest by {float(loss.mean()):.2f} (sd {float(loss.std()):.2f}).")
    return idata


if __name__ == "__main__":
    main()
