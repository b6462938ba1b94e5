"""From the flags of `fit` to each method's options."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from bayes_misalign.cli.analysis import DEFAULT_METHODS, METHODS
from bayes_misalign.core.errors import InputError

_WITH_SE = ("nearest", "idw", "iv", "product", "krige")
_ON_MOMENTS = ("min-distance", "abc", "quasi-posterior")
_WITH_CHAINS = ("abc", "efficient", "quasi-posterior", "posterior", "aligned")
_JOINT = ("posterior", "aligned")
# With fewer periods, a place's variance is little more than its prior.
_EFFICIENT_FROM = 10
_PAPERS: dict[str, dict[str, Any]] = {
    "krige": {"se": "naive"},
    "bootstrap": {"resample": "rows"},
    "min-distance": {"paper": True},
    "abc": {"paper": True},
}
# Each flag's keyword in the library, and the methods that take it.
_ROUTES = {
    "se": ("se", _WITH_SE),
    "conley_cutoff": ("cutoff", _WITH_SE),
    "neighbors": ("k", ("nearest", "idw")),
    "product": ("product", ("product",)),
    "errors": ("errors", (*_ON_MOMENTS, "gls", *_JOINT)),
    "moments": ("moments", _ON_MOMENTS),
    "moment_form": ("form", _ON_MOMENTS),
    "moment_weights": ("weights", _ON_MOMENTS),
    "moment_covariance": ("covariance", _ON_MOMENTS),
    "lag_bins": ("bins", _ON_MOMENTS),
    "lag_cutoff": ("cutoff", _ON_MOMENTS),
    "cross_cutoff": ("cross_cutoff", _ON_MOMENTS),
    "calibrate": ("calibrate", ("krige", "gls", "bootstrap", "efficient", *_ON_MOMENTS)),
    "resample": ("resample", ("bootstrap",)),
    "route": ("route", ("posterior",)),
    "cut": ("cut", ("posterior",)),
    "trials": ("trials", ("posterior",)),
    "directions": ("directions", _ON_MOMENTS),
    "xi": ("xi", ("abc",)),
    "proposal": ("proposal", ("abc", "quasi-posterior")),
    "draws": ("draws", ("bootstrap", *_WITH_CHAINS)),
    "chains": ("chains", _WITH_CHAINS),
    "jobs": ("cores", ("bootstrap", *_WITH_CHAINS)),
    "scheduler": ("scheduler", ("bootstrap",)),
}


def _choices() -> dict[str, Iterable[str]]:
    """The values that flags may take, so that a mistyped one fails before any fit."""
    from bayes_misalign.inference.error_models import ERROR_PARAMETERS
    from bayes_misalign.inference.regression import ORDINARY_ERRORS
    from bayes_misalign.methods.moments import options as distance_options

    of_moments = {
        flag: distance_options.CHOICES[keyword]
        for flag, (keyword, _) in _ROUTES.items()
        if flag.startswith("moment")
    }
    return {
        "se": ["field", *ORDINARY_ERRORS],
        "errors": ERROR_PARAMETERS,
        "route": ["auto", "joint", "effect"],
        "proposal": ["default", "bootstrap"],
        "resample": ["auto", "rows", "weather"],
        **of_moments,
    }


def parse_number(flag: str, text: str) -> float:
    """Read a flag's value as a number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def parse_switch(flag: str, text: str | None) -> bool | str | None:
    """Read auto, yes or no."""
    from bayes_misalign.core.options import check_choice

    choices: dict[str | None, Any] = {"auto": "auto", "yes": True, "no": False}
    if text is not None:
        check_choice(flag, text, choices)
    return choices.get(text)


def parse_product(given: list[str] | None) -> str | dict[str, str] | None:
    """NAME, or FIELD=NAME for each of several fields."""
    if not given or (len(given) == 1 and "=" not in given[0]):
        return given[0] if given else None
    if not all("=" in item for item in given):
        raise InputError("Give one --product, or --product FIELD=NAME for each field.")
    return dict(item.rpartition("=")[::2] for item in given)


def _default_methods(flags: SimpleNamespace, study: Any) -> list[str]:
    usual = [*DEFAULT_METHODS, *["product"] * bool(flags.product)]
    if study is None:
        return usual
    names = [name for name in usual if not METHODS[name].refusal(study, flags.family or "gaussian")]
    periods = len(study.rows.timeline.clocks[0].ticks(study.rows.period)[0])
    weighable = "abc" in names and study.linear.endogenous is None
    if weighable and periods >= _EFFICIENT_FROM and flags.moments != "efficient":
        names.insert(names.index("abc") + 1, "efficient")
    if "aligned" in names:
        from bayes_misalign.bayesian.posterior.joint import MOST_POINTS, count_points

        if count_points(study) > MOST_POINTS[True] or len(flags.cluster or ()) > 1:
            names.remove("aligned")
    # The bootstrap resamples one column of clusters, and needs gauges for that.
    resamples = len(flags.cluster or ()) < (1 if study.unfit_for_gauges else 2)
    return [name for name in names if name != "bootstrap" or resamples] or ["posterior"]


def make_plan(flags: SimpleNamespace, study: Any = None) -> dict[str, tuple[str, dict[str, Any]]]:
    """Hand each flag to the methods that take it, and refuse one that none would.

    Without a study this only checks the flags. With one, the default methods are those that can take it.
    """
    from bayes_misalign.core.options import check_choice

    for name in flags.method or ():
        check_choice("method", name, METHODS)
    check_choice("--family", flags.family or "gaussian", METHODS["posterior"].families)
    options: dict[str, dict[str, Any]] = {name: {} for name in flags.method or _default_methods(flags, study)}
    parsed: dict[str, Any] = {
        "calibrate": parse_switch("--calibrate", flags.calibrate),
        "cut": flags.cut or None,
        "product": parse_product(flags.product),
    }
    parsed |= {"trials": int(flags.trials)} if (flags.trials or "").isdecimal() else {}
    flags = SimpleNamespace(**vars(flags) | parsed)
    flags.cluster = flags.cluster[0] if len(flags.cluster or ()) == 1 else flags.cluster
    if flags.xi not in (None, "calibrated"):
        flags.xi = parse_number("--xi", flags.xi)
    for flag, (keyword, takers) in _ROUTES.items():
        if (value := getattr(flags, flag)) is not None:
            if not set(takers) & set(options) and flag != "jobs":
                raise InputError(f"--{flag.replace('_', '-')} applies only to --method {', '.join(takers)}.")
            for name in set(takers) & set(options):
                options[name][keyword] = value
    for flag, choices in _choices().items():
        if getattr(flags, flag) is not None:
            check_choice(f"--{flag.replace('_', '-')}", getattr(flags, flag), choices)
    for name, own in options.items():
        if name != "krige" and own.get("se") == "field":
            del own["se"]
        if flags.paper:
            own |= _PAPERS.get(name, {}) | own
        if flags.cluster and (
            name == "bootstrap"
            or (name in _JOINT and own.get("errors") != "independent")
            or "cluster" in (own.get("se"), own.get("errors"))
            or (name == "krige" and own.get("se", "field") == "field")
        ):
            own["cluster"] = flags.cluster
        if flags.family not in (None, "gaussian"):
            if flags.family not in METHODS[name].families and study is not None:
                METHODS[name].check(study, flags.family)
            own["family"] = flags.family
        own |= {"random_seed": flags.seed} if name in ("bootstrap", *_WITH_CHAINS) else {}
        # Without priors the chain is the same, and PyMC need not be imported.
        own |= {"engine": "batch"} if name in ("abc", "efficient", "quasi-posterior") else {}
        own |= {"level": flags.level} if name in ("abc", "efficient") else {}
    if flags.cluster and not any("cluster" in own for own in options.values()):
        raise InputError("--cluster needs --se cluster, --errors cluster, or the bootstrap.")
    if not flags.cluster and "cluster" in (flags.se, flags.errors):
        raise InputError("Name the column of clusters in --cluster.")
    return {name: (name, own) for name, own in options.items()}
