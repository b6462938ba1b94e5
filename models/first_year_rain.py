"""Height on the log of the rain in each person's first year, from monthly gauges and birth dates."""

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import birth_survey


def main(**size):
    people, gauges = birth_survey(**size)  # the true slope is 3
    rain = bm.fit_field("log(rain) ~ 1", gauges, xy=("x", "y"), period="month")
    formula = "height ~ log(between(rain, born, turned_one)) | village + cohort"
    return bm.krige_and_regress(bm.Study(formula, people, rain))


if __name__ == "__main__":
    print(main())
