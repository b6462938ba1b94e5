"""The experiments of `bayes-misalign replicate`."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayes_misalign.bayesian.draws.estimate import estimate_from
from bayes_misalign.bayesian.quasi.sampling import PAPER_XI
from bayes_misalign.core.arviz_compat import to_container
from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.datasets import simulated as designs
from bayes_misalign.datasets.demo import colorado_sample
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.inference.field_fit import field_fit
from bayes_misalign.replication.daily import NETWORKS, DailyGauges, LaggedCurve, SummerCounts, summed_response
from bayes_misalign.replication.panels import (
    CEARA,
    EDD,
    HEAT,
    HEAT_BEFORE,
    JANUARY,
    OZONE,
    RAIN,
    SIX_PANELS,
    TEMPERATURE,
    WITH_PRODUCT,
    YEARLY,
    HiddenGauges,
    Placebo,
)
from bayes_misalign.replication.persistent import PERSISTENT, FirstYear, Persistent
from bayes_misalign.replication.real_data import AlignedMap, Rivers, read_wheat_placebo
from bayes_misalign.replication.real_outcomes import REAL_OUTCOMES
from bayes_misalign.study.study import Study
from bayes_misalign.validation.halves import Splits
from bayes_misalign.validation.methods import Method, method
from bayes_misalign.validation.runner import Design, Sample

# Partial pooling under the moments' likelihood, without PyMC, so that hundreds of runs take minutes.

# The slopes are N(typical, spread^2), with typical ~ N(0, 2^2) and spread ~ HalfNormal(0.5).
TYPICAL_SD = 2.0
SPREAD_SD = 0.5
_SPREADS = np.linspace(0.01, 2.0, 100)
_CANDIDATES = 20_000
_CHAINS = 2
_DRAWS = 1_000


def partly_pooled(study: Study, seed: int) -> Estimate:
    """Draw under a wider normal likelihood, which is conjugate, and reweigh to the real one."""
    scale = field_fit(study, "gaussian", "auto", Log()).scale
    rng = np.random.default_rng(seed)
    noise = 1.2 * scale.covariance
    count = len(scale.se)
    priors = TYPICAL_SD**2 + _SPREADS[:, None, None] ** 2 * np.eye(count)
    inverses = np.linalg.inv(priors + noise)
    evidence = (
        np.linalg.slogdet(inverses)[1]
        - inverses @ scale.estimate @ scale.estimate
        - (_SPREADS / SPREAD_SD) ** 2
    )
    gains = priors @ inverses
    roots = np.linalg.cholesky(priors - gains @ priors)
    chosen = rng.choice(len(_SPREADS), _CANDIDATES, p=softmax(evidence / 2))
    shocks = rng.standard_normal((_CANDIDATES, count, 1))
    slopes = (gains @ scale.estimate)[chosen] + (roots[chosen] @ shocks)[..., 0]

    z, log_jacobian = scale(slopes)
    gaps = slopes - scale.estimate
    log_weights = (
        log_jacobian
        + ((gaps @ np.linalg.inv(noise) * gaps).sum(axis=1) - (scale.whitened(z) ** 2).sum(axis=1)) / 2
    )
    kept = slopes[rng.choice(_CANDIDATES, (_CHAINS, _DRAWS), p=softmax(log_weights))]
    coords: dict[str, Any] = {"chain": range(_CHAINS), "draw": range(_DRAWS), "term": study.terms}
    return estimate_from(
        to_container({"posterior": xr.Dataset({"beta": (tuple(coords), kept)}, coords)}),
        study,
        label="Partly pooled",
    )


# Runs of the other methods, and of the samplers.
DEFAULT_RUNS = {
    "maps": (40, 40),
    "lattice": (300, 300),
    "rivers": (300, 200),
    "survey": (1, 1),
    "coverage": (1000, 300),
    "panels": (200, 100),
    "halves": (100, 100),
}
PAPER_ROWS = (
    "1-NN, naive",
    "4-NN, naive",
    "Paper: Krige, naive",
    "Paper: bootstrap",
    "Paper: min. distance",
    "Paper: ABC",
)
# Mean, RMSE, true and reported standard error, and coverage, from the paper's tables.
PUBLISHED = {
    "lattice": [
        (0.8642, 0.1488, 0.0608, 0.0448, 0.23),
        (1.0142, 0.1099, 0.1092, 0.0735, 0.82),
        (0.9947, 0.0715, 0.0717, 0.0509, 0.84),
        (0.9947, 0.0715, 0.0717, 0.0948, 0.95),
        (1.0006, 0.0636, 0.0637, 0.0565, 0.92),
        (1.0310, 0.2039, 0.2026, 0.1548, 0.91),
    ],
    "rivers": [
        (-0.168, 0.207, 0.033, 0.033, 0.0),
        (-0.332, 0.071, 0.054, 0.052, 0.86),
        (-0.395, 0.063, 0.060, 0.063, 0.94),
        (-0.395, 0.063, 0.060, 0.064, 0.95),
        (-0.421, 0.109, 0.098, 0.114, 0.96),
        (-0.400, 0.101, 0.095, 0.106, 0.90),
    ],
}


NAIVE = method("Krige, naive", "krige", se="naive")
DEFAULTS = [method("Krige, field", "krige"), method("Min. distance", "min-distance"), method("ABC", "abc")]
EFFICIENT = method("Efficient min. distance", "min-distance", moments="efficient")
GLS = method("Krige-GLS", "gls")
POSTERIOR = method("Posterior", "posterior")
ALIGNED = method("Aligned", "aligned")


def _by_effect(family: str = "gaussian", runs: int = 60) -> Method:
    own = method(
        "Posterior, by effect",
        "posterior",
        route="effect",
        family=family,
        draws=500,
        tune=250,
        chains=1,
        cores=1,
    )
    return replace(own, most_runs=runs)


def _paper_methods(first_stage: dict[str, Any], **lags: Any) -> list[Method]:
    lags |= {"moments": "lags", "errors": "independent"}
    calls: list[tuple[str, dict[str, Any]]] = [
        ("nearest", {"k": 1}),
        ("nearest", {"k": 4}),
        ("krige", {"se": "naive"}),
        ("bootstrap", {"draws": 500}),
        ("min-distance", lags),
        ("abc", lags | {"xi": PAPER_XI, "draws": 2500, "chains": 4}),
    ]
    return [
        method(name, call, first_stage, **options)
        for name, (call, options) in zip(PAPER_ROWS, calls, strict=True)
    ]


def _panels(folder: Path) -> list[Design]:
    """Designs of one panel share a stream, and so their hidden gauges and the field's fit."""
    krige, distance, abc = DEFAULTS
    quasi = method("Chernozhukov-Hong", "quasi-posterior")
    bootstrap = method("Bootstrap", "bootstrap")
    others = [distance, abc, quasi]
    plain = [NAIVE, method("Krige, no lasting part", "krige", {"lasting": False}), krige, bootstrap, *others]
    # On the conditional moments the samplers are cheap enough for every run.
    any_study = [krige, *(replace(item, sampler=False) for item in (abc, quasi))]
    counts = [
        replace(method(item.name, name, family="poisson"), sampler=False)
        for item, name in zip(any_study, ("krige", "abc", "quasi-posterior"), strict=True)
    ]
    uncalibrated = method("Krige, uncalibrated", "krige", calibrate=False)
    curved = [method("Nearest station", "nearest"), uncalibrated, *any_study]
    three = (YEARLY, RAIN, OZONE)
    threshold = ("I(x < Q)",)
    rows: list[tuple[str, str, list[Method], dict[str, Any]]] = [
        (name, "", plain + [_by_effect()] * (name in (RAIN, OZONE)), {}) for name in SIX_PANELS
    ]
    rows += [
        (name, "slopes vary", [krige] + [_by_effect()] * (name == EDD), {"slopes_vary": True})
        for name in SIX_PANELS
    ]
    rows += [
        (name, "slopes vary, 10 periods", [krige], {"slopes_vary": True, "periods": 10})
        for name in SIX_PANELS
    ]
    rows += [
        (name, "real errors", [krige, EFFICIENT], {"real_errors": True}) for name in (TEMPERATURE, EDD, RAIN)
    ]
    rows += [
        (name, "period effects", [krige], {"effects": "period"}) for name in (YEARLY, TEMPERATURE, OZONE)
    ]
    rows += [
        (name, "8 periods", [krige, bootstrap] + [distance] * (name in three), {"periods": 8})
        for name in SIX_PANELS
    ]
    rows += [(name, "one period", [krige, distance], {"periods": 1, "effects": "period"}) for name in three]
    rows += [(name, "threshold", curved, {"terms": threshold}) for name in (YEARLY, JANUARY, RAIN, OZONE)]
    rows += [(name, "quadratic", curved, {"terms": ("x", "I(x ** 2)")}) for name in (YEARLY, RAIN)]
    rows += [
        ("Colorado, summer", "two fields", curved, {"terms": ("x", "z"), "fields": ("x ~ 1", "z ~ 1")}),
        (RAIN, "lag", any_study, {"terms": ("x", "lag(x, 1)")}),
        (RAIN, "areas", any_study, {"areas": True}),
        (RAIN, "counts", [*counts, _by_effect("poisson")], {"family": "poisson"}),
        (
            RAIN,
            "binary",
            [method(krige.name, "krige", family="bernoulli"), _by_effect("bernoulli")],
            {"family": "bernoulli"},
        ),
        (
            "Corn belt, daily heat",
            "",
            [krige],
            {"terms": (HEAT, HEAT_BEFORE), "effects": "gauge_month + month"},
        ),
        (JANUARY, "fitted in roots", [krige], {"fields": ("sqrt(x) ~ 1",)}),
    ]
    # A first stage of 0.12 has a median F near 3.
    rows += [
        (name, f"{kind} instrument", [krige], {"first_stage": slope})
        for name in (YEARLY, RAIN)
        for kind, slope in (("strong", 1.0), ("weak", 0.12))
    ]
    rows += [(name, f"{count} gauges", [krige], {"gauges": count}) for name in three for count in (10, 14)]
    pooled = Method("Partly pooled", partly_pooled, short_chains=True)
    rows += [(name, "12 regions", [krige, pooled], {"regions": 12}) for name in (RAIN, EDD, YEARLY, CEARA)]
    for name, gauges in {
        "Trentino, summer rain": None,
        "England, NO2": None,
        YEARLY: 30,
        RAIN: 30,
        CEARA: None,
    }.items():
        size = f"{gauges} gauges" if gauges else ""
        rows.append((name, size, [krige], {"gauges": gauges}))
        rows.append(
            (
                name,
                f"{size}, threshold".lstrip(", "),
                [uncalibrated, krige],
                {"gauges": gauges, "terms": threshold},
            )
        )
    both = {"formula": "x ~ product"}
    with_product = [
        method("Product alone", "product", both, product="product"),
        method("Monitors alone", "krige"),
        method("Both", "krige", both),
        method("Both, bootstrap", "bootstrap", both),
        replace(method("Both, Chernozhukov-Hong", "quasi-posterior", both), sampler=False),
    ]
    rows += [(name, "", with_product, {}) for name in WITH_PRODUCT]
    found = [
        Design(
            f"{panel}: {kind}" if kind else panel,
            HiddenGauges(folder, panel, **options),
            methods,
            True,
            panel,
        )
        for panel, kind, methods, options in rows
    ]
    corn, ceara_days = NETWORKS
    daily = {
        "degree days": (
            corn,
            {"gdd": "degree_days(tmin_c, tmax_c, 10, 29)", "edd": "degree_days(tmin_c, tmax_c, 29)"},
        ),
        "bins": (corn, {"days": "bins(tmax_c, [20, 25, 29, 32, 35])"}),
        "rain": (corn, {"rain": "rain_mm"}),
        "dry days": (corn, {"dry": "rain_mm < 1"}),
        "season's rain": (ceara_days, {"rain": "rain_mm"}),
    }
    found += [
        Design(
            f"{network}: {kind}", DailyGauges(folder, network, tuple(terms.items())), [krige], True, network
        )
        for kind, (network, terms) in daily.items()
    ]
    with_splines = [
        method(item.name, "krige", family="poisson", se=se)
        for item, se in ((NAIVE, "naive"), (krige, "field"))
    ]
    found.append(
        Design("Corn belt, summer counts", SummerCounts(folder, "Corn belt, daily heat"), with_splines, True)
    )
    of_curve = Method(krige.name, summed_response, most_runs=100)
    # May and June have both mild and hot days, and the week before them gives the lags.
    curves = {"": None, ": two months": ("2012-04-24", "2012-06-30")}
    found += [
        Design(
            f"Corn belt, curve over lags{kind}",
            LaggedCurve(folder, "Corn belt, daily heat", dates),
            [of_curve],
            True,
        )
        for kind, dates in curves.items()
    ]
    found.append(Design("Corn belt, first year's rain", FirstYear(folder), [krige], True))
    found += [
        Design(f"{name}, {kind}", replace(Persistent(folder, *own), exact=kind == "exact"), [krige], True)
        for name, own in PERSISTENT.items()
        for kind in ("exact", "Kriged")
    ]
    placebos = {"Corn placebo": Placebo.of_corn, "Wheat placebo": Placebo.of_wheat}
    return found + [
        Design(name, _Lazily(make, folder), [NAIVE, krige, *others], True) for name, make in placebos.items()
    ]


def _maps(folder: Path) -> list[Design]:
    """Every map in the folder or its `maps`, and every third with few gauges."""
    if not (paths := sorted((folder / "maps" if (folder / "maps").is_dir() else folder).glob("*.csv"))):
        raise InputError(f"{folder} holds no maps: tables with the columns x, y, r and z.")
    methods = [method("4-NN, naive", "nearest", k=4), DEFAULTS[0], ALIGNED]
    found = [Design(path.stem, AlignedMap(path), methods, True) for path in paths]
    return found + [
        Design(f"{path.stem}: 50 gauges", AlignedMap(path, 50), methods, True) for path in paths[::3]
    ]


def _halves(folder: Path) -> list[Design]:
    samplers = [method("Bootstrap", "bootstrap"), DEFAULTS[2], method("Efficient ABC", "efficient")]
    return [
        Design(
            name,
            _Lazily(_splits_of, folder, name),
            [NAIVE, DEFAULTS[0], EFFICIENT, *[*samplers, _by_effect("student_t", 20)] * (name == "Corn")],
            True,
        )
        for name in REAL_OUTCOMES
    ]


def _splits_of(folder: Path, name: str) -> Splits:
    return Splits(REAL_OUTCOMES[name](folder))


class _Lazily:
    """A design that reads its files, once in each process, only when it is run."""

    def __init__(self, make: Callable[..., Callable[[np.random.Generator], Sample]], *arguments: Any) -> None:
        self.make = make
        self.arguments = arguments

    def __call__(self, rng: np.random.Generator) -> Sample:
        return _made(self.make, *self.arguments)(rng)


@functools.cache
def _made(make: Callable[..., Any], *arguments: Any) -> Any:
    return make(*arguments)


def _planar(layout: str, rng: np.random.Generator, **options: Any) -> designs.Sample:
    # The errors have a stream of their own, so that the readings do not depend on their kind.
    options |= {"periods": 3 if layout == "panel" else 1, "error_rng": rng.spawn(1)[0]}
    return designs.planar_sample(*designs.layout(layout), rng, **options)


def _skewed_in_logs(rng: np.random.Generator) -> designs.Sample:
    return replace(_planar("irregular", rng, skewed=True), field_formula="log(rain) ~ 1")


def _survey(rng: np.random.Generator) -> designs.Sample:
    sample = designs.survey_sample(rng)
    slopes = designs.SURVEY_SLOPES
    truth = {
        f"{name}: {term}": value
        for name in slopes
        for term, value in zip(sample.truth, slopes[name], strict=True)
    }
    return dataclasses.replace(
        sample, formula=sample.formula.replace("height", " + ".join(slopes)), truth=truth
    )


def _coverage(data: Path | None) -> list[Design]:
    methods = [NAIVE, *DEFAULTS, POSTERIOR]
    chosen = [
        Design(f"{layout}, {errors}", partial(_planar, layout, errors=errors), methods, stream=layout)
        for layout in designs.LAYOUTS
        for errors in designs.ERRORS
    ]
    smooth = Covariance("gaussian", designs.SILL, designs.RANGE, nugget=0.4)
    chosen += [
        Design("50 stations", partial(_planar, "sparse"), methods),
        Design("zero slope", partial(_planar, "irregular", slope=0.0), methods, stream="irregular"),
        Design("skewed field", partial(_planar, "irregular", skewed=True), [*methods, ALIGNED]),
        Design("correlated control", partial(_planar, "irregular", control=0.6), [DEFAULTS[0], ALIGNED]),
        Design("skewed field, fitted in logs", _skewed_in_logs, DEFAULTS[:1], stream="skewed field"),
        Design("wrong family", partial(_planar, "irregular", covariance=smooth), methods),
        Design("Colorado rain", colorado_sample, methods),
    ]
    if data is not None:
        placebo = [
            NAIVE,
            method("Krige, by county", "krige", se="cluster", cluster="fips"),
            method("Krige, Conley", "krige", se="conley", cutoff=200),
            DEFAULTS[0],
        ]
        chosen.append(Design("wheat placebo", read_wheat_placebo(data), placebo, reads_data=True))
    return chosen


def experiment(name: str, data: Path | None) -> list[Design]:
    """Build an experiment's designs; `data` is where its real data are."""
    if name == "coverage":
        return _coverage(data)
    if name in ("maps", "panels", "halves"):
        if data is None or not data.is_dir():
            raise InputError("Give --data, the folder that holds the data's folders.")
        return {"maps": _maps, "panels": _panels, "halves": _halves}[name](data.resolve())
    if name == "rivers":
        if data is None:
            raise InputError("Give --data, the path of Rivers.csv from the R package SpReg (inst/extdata).")
        paper = _paper_methods({"paper": True}, paper=True)
        lags: dict[str, Any] = {"moments": "lags", "errors": "independent", "cutoff": 150, "cross_cutoff": 70}
        efficient = method("Min. distance, lags", "min-distance", {"paper": True}, **lags)
        likelihood = method("Krige, ML, no nugget", "krige", {"method": "ml", "nugget": False})
        return [
            Design(
                "rivers",
                Rivers.read(data),
                [*paper, efficient, likelihood, *DEFAULTS, GLS, POSTERIOR, ALIGNED],
                reads_data=True,
            )
        ]
    if data is not None:
        raise InputError(f"The {name} experiment is simulated and takes no --data.")
    if name == "lattice":
        draw = partial(designs.planar_sample, *designs.checkerboard(24), errors="independent")
        return [Design("lattice", draw, [*_paper_methods({"method": "ml", "nugget": False}), *DEFAULTS[:2]])]
    methods = [
        method("Instruments", "iv"),
        NAIVE,
        method("Bootstrap", "bootstrap"),
        *DEFAULTS[:2],
    ]
    return [Design("survey", _survey, methods)]
