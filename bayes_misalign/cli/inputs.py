"""From the files and flags of `fit` to tables and fields."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import bayes_misalign as bm
from bayes_misalign.cli.analysis import say
from bayes_misalign.cli.plan import parse_number
from bayes_misalign.core.errors import InputError

# The flags of a field's fit, with their defaults.
_FITTING: dict[str, Any] = {
    "covariance": "exponential",
    "nugget": "auto",
    "field_method": "reml",
    "approximation": "auto",
}
_FITTING |= dict.fromkeys(["nu", "fix"]) | dict.fromkeys(["anisotropy", "per_period", "log_anomaly"], False)


def read_input(path: Path, flags: SimpleNamespace, sheet: str | None) -> Any:
    """Read a table under the flags that describe files."""
    return bm.read_table(
        path, encoding=flags.encoding, separator=flags.separator, decimal=flags.decimal, sheet=sheet
    )


def gather_fields(flags: SimpleNamespace) -> list[Any]:
    """Load the saved fields, and fit one to each table."""
    saved, tables = (
        [p for p in flags.stations if (p.suffix.lower() == ".nc") == wanted] for wanted in (True, False)
    )
    formulas = flags.field or []
    if len(tables) == 1 and formulas:
        tables *= len(formulas)
    if len(tables) != len(formulas):
        raise InputError(
            'Give one --field, such as "rain ~ 1", for each table of stations, and none for a saved field.'
        )
    if not tables and (
        given := [name for name, default in _FITTING.items() if getattr(flags, name) != default]
    ):
        raise InputError(
            f"--{given[0].replace('_', '-')} has no effect on a saved field, which is not fitted again."
        )
    fields = []
    for path in saved:
        try:
            fields.append(bm.load(path))
        except bm.StorageError as error:
            raise InputError(str(error)) from error
        if not isinstance(fields[-1], bm.Field):
            raise InputError(f"{path} holds an estimate, not a field.")
        for text in fields[-1].warnings:
            say(f"warning: {text}")
    return fields + [_fit_field(formula, path, flags) for formula, path in zip(formulas, tables, strict=True)]


def _fit_field(formula: str, path: Path, flags: SimpleNamespace) -> Any:
    from bayes_misalign.data.formula import parse_formula, variables_of

    table, missing = read_input(path, flags, flags.station_sheet), flags.missing
    if flags.log_anomaly:
        left = parse_formula(formula).left[0]
        if variables_of(left) != [left.expr] or flags.period is None or not (flags.lonlat or flags.xy):
            raise InputError(
                "--log-anomaly needs --period, coordinates, and a plain column in --field, "
                'such as "rain ~ 1".'
            )
        options = {"station": flags.station or flags.lonlat or flags.xy, "min_periods": flags.min_periods}
        table = bm.log_anomaly(table, left.expr, name=left.expr, missing=missing, **options)
        table.attrs["notes"].append(f"{left.expr} is the log of each reading over its gauge's mean.")
    fixed = {
        name: parse_number("--fix", value)
        for name, _, value in (item.partition("=") for item in flags.fix or ())
    }
    shared = (
        "lonlat",
        "xy",
        "period",
        "covariance",
        "nu",
        "anisotropy",
        "per_period",
        "replicates",
        "approximation",
    )
    return bm.fit_field(
        formula,
        table,
        nugget={"auto": "auto", "yes": True, "no": False}[flags.nugget],
        method=flags.field_method,
        fixed=fixed,
        missing=missing,
        **{name: getattr(flags, name) for name in shared},
    )
