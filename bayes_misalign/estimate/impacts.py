"""`attributable` and `scenario`: what the slopes imply for a study's rows under other weather."""

import ast
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.arrays import chunks, to_plain
from bayes_misalign.core.errors import InputError, Log, first_few, warn
from bayes_misalign.core.options import Seed, check_choice, checked_keywords, finite_numbers, resolve_seed
from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    filled,
    function_of,
    names_in,
    substitute,
    walk,
    written_out,
)
from bayes_misalign.data.formula.parser import factor_of, parse_expression
from bayes_misalign.estimate.curves import Scale, describe_terms, on_scale, written_trees
from bayes_misalign.estimate.intervals import tails
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.exact import GridField
from bayes_misalign.study.expectation import at_values
from bayes_misalign.study.features import Feature, FieldLag, lagged, lags_in, rewrite
from bayes_misalign.study.rows import AnyField
from bayes_misalign.study.study import Study

# How far a study's regressors would move if its fields were different.

Changes = Mapping[str, str | float | AnyField] | Sequence[AnyField] | AnyField


class Change(NamedTuple):
    """The field to read, and in terms of it, the study's field and, if that is known, its variable."""

    field: AnyField
    value: ast.expr
    variable: ast.expr | None


class Moved(NamedTuple):
    """The change in the regressors, (rows, slopes); and each row's share that lies beyond the readings."""

    regressors: np.ndarray
    beyond: np.ndarray


def _transformed(field: AnyField, variable: ast.expr) -> ast.expr:
    return substitute(
        field.domain.transform.tree, lambda node: variable if isinstance(node, ast.Name) else None
    )


def _other_field(old: AnyField, new: AnyField, itself: ast.expr) -> Change:
    """On the old field's scale, under the old centre if it has one."""
    if new.term != old.term or bool(new.domain.period) != bool(old.domain.period):
        raise InputError(f"The field that replaces {old.term} must have that name, and periods if it has.")
    steps = [own.domain.calendar.frequency for own in (old, new)]
    if all(steps) and steps[0] != steps[1] and {*steps} != {"year", "season"}:
        raise InputError(
            f"{old.term} is by the {steps[0]}, and its replacement by the {steps[1]}. Aggregate it alike."
        )
    if isinstance(old, GridField) and isinstance(new, GridField):
        new = new.in_unit(old.grid.values.unit)
    variable = new.domain.transform.undone(itself)
    alike = ast.dump(new.domain.transform.tree) == ast.dump(old.domain.transform.tree)
    return Change(new, itself if alike or variable is None else _transformed(old, variable), variable)


def _numbers(study: Study, columns: list[str]) -> list[np.ndarray]:
    table = study.table.copy(Log())
    for name in columns:
        table.add_numbers(name)
    table.refuse_missing()
    return [table.frame[name].to_numpy() for name in columns]


def _change_of(study: Study, index: int, name: str, given: Any, columns: list[str]) -> Change:
    field = study.fields[index]
    itself = ast.Name(FieldLag(index, 0).name, ast.Load())
    if isinstance(given, AnyField):
        return _other_field(field, given, itself)
    if not isinstance(given, str | numbers.Real):
        raise InputError(f'{name} becomes a number, an expression such as "{name} + 2", or another field.')
    written = (
        parse_expression(given, ())
        if isinstance(given, str)
        else ast.Constant(float(finite_numbers(name, given)[0]))
    )
    variables = [own for item in study.fields for own in item.domain.variables]
    columns += [own for own in names_in(written) if own not in (*variables, *columns)]
    if not set(names_in(written)) & set(variables):
        # It still reads the field, so that lags and windows keep their form.
        written = filled("0 * x + value", x=field.domain.factor.tree, value=written)
    tree = rewrite(factor_of(written), study.fields, columns)
    if tree is None or lags_in(tree) != [FieldLag(index, 0)]:
        raise InputError(
            f"{given!r} may read only {name} and the rows' columns. For anything else, give another field in "
            "its place."
        )
    # A centre or a scale in the change is that of the values before it.
    evaluator = Evaluator()
    readings = study.readings.values(index)
    known = _numbers(study, columns)
    for node in (node for node in walk(tree) if function_of(node) in BASES):
        own = FieldLag.named(names_in(node)[0]).field
        evaluator.numbers(
            node, dict.fromkeys(names_in(node), known[~own] if own < 0 else readings).__getitem__
        )
    tree = written_out(tree, evaluator)
    return Change(field, tree, None) if name == field.term else Change(field, _transformed(field, tree), tree)


def _by_field(study: Study, changes: Changes, columns: list[str]) -> dict[int, Change]:
    if not isinstance(changes, Mapping):
        listed: Any = changes if isinstance(changes, list | tuple) else [changes]
        if not all(isinstance(own, AnyField) for own in listed):
            raise InputError(
                'Give the changes by field, as in {"heat": "heat + 2"}, or a list of other fields.'
            )
        terms = [field.term for field in study.fields]
        changes = {own.term: own for own in listed if own.term in terms}
    names = {str(field.domain.transform.variable or field.term): k for k, field in enumerate(study.fields)}
    names |= {field.term: k for k, field in enumerate(study.fields)}
    for name in changes:
        check_choice("field", name, names)
    if not changes or len({names[name] for name in changes}) < len(changes):
        raise InputError(
            f"Change one or more of {first_few(field.term for field in study.fields)}, each once."
        )
    return {
        names[name]: _change_of(study, names[name], name, given, columns) for name, given in changes.items()
    }


def _changed(tree: ast.expr, changes: dict[int, Change]) -> ast.expr:
    def replaced(node: ast.expr) -> ast.expr | None:
        if not isinstance(node, ast.Name | Restored) or (read := lags_in(node)[0]).field not in changes:
            return None
        change = changes[read.field]
        new = change.value if isinstance(node, ast.Name) else change.variable
        return None if new is None else lagged(new, read.lag)

    return substitute(tree, replaced)


def moved_by(study: Study, changes: Changes) -> Moved:
    """Under the study's knots and centres. Calibrated slopes are those of the true terms, so need no more."""
    names: list[str] = []
    by_field = _by_field(study, changes, names)
    columns = _numbers(study, names)
    features = [
        Feature(old.name, _changed(tree, by_field))
        for old, tree in zip(study.encoding.features, written_trees(study), strict=True)
    ]
    evaluator = Evaluator()
    for feature in features:
        # Its bases are then known, with their breaks.
        at_values(feature.tree, lambda _: np.zeros(1), evaluator)
    fields = [by_field[k].field if k in by_field else field for k, field in enumerate(study.fields)]
    before = study.imputation
    after = study.with_fields(
        fields, replace(study.encoding, features=features, evaluator=evaluator, columns=columns)
    )
    moves = after.plain_values[after.of_row] - before.plain_values[before.of_row]
    if (bad := ~np.isfinite(moves).all(axis=0)).any():
        raise InputError(f"After that change, {features[bad.argmax()].name} has no value at some rows.")
    beyond = np.zeros(after.cells.average.nnz, dtype=bool)
    row = np.repeat(after.cells.row, np.diff(after.cells.average.indptr))
    for index, change in by_field.items():
        known = {FieldLag(~k, 0): own[row] for k, own in enumerate(columns)} | {
            FieldLag(index, 0): after.exposures(index)
        }
        values = at_values(change.value, known.__getitem__, evaluator)
        readings = study.readings.values(index)
        beyond |= (values < readings.min()) | (values > readings.max())
    return Moved(
        study.linear.modifiers * moves[:, study.linear.feature_of],
        (after.cells.average @ beyond)[after.of_row],
    )


COUNTS = ("poisson", "negative_binomial")
_FAR_BEYOND = 0.1
_WITHOUT = {
    "both": "{reference}",
    "above": "minimum({name}, {reference})",
    "below": "maximum({name}, {reference})",
}


def _leaves(data: object) -> list[object]:
    return [leaf for item in data for leaf in _leaves(item)] if isinstance(data, list) else [data]


def _same_trees(ours: list[object], theirs: list[object]) -> bool:
    """Up to the rounding of knots on another machine."""
    first = _leaves(ours)
    second = _leaves(theirs)
    return len(first) == len(second) and all(
        a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) <= 1e-9 * max(abs(a), 1e-6))
        for a, b in zip(first, second, strict=True)
    )


def _moved(fit: Estimate, study: Study, changes: Changes) -> Moved:
    if not isinstance(fit, Estimate) or not isinstance(study, Study):
        raise InputError("Give a result, and then the study that it was fitted to.")
    trees = to_plain(describe_terms(study.without_instruments("A scenario"))["trees"])
    if fit.terms != study.terms or not _same_trees(trees, fit.description.get("trees", trees)):
        raise InputError(
            "This result has other terms, knots or centres than the study. Give the one that was fitted."
        )
    if fit.outcome != study.outcome:
        raise InputError(
            f"This result is of {fit.outcome}, and the study of {study.outcome}. Give the one that was "
            "fitted."
        )
    return moved_by(study, changes)


def _groups(study: Study, by: str | None) -> tuple[sparse.csr_array, pd.Index]:
    """The rows' weights in the whole, and then in each group."""
    weights = study.linear.root_weights**2 * study.linear.mean_weight
    whole = sparse.csr_array(weights[None])
    if by is None:
        return whole, pd.Index(["all"], name="rows")
    codes, labels = study.codes(by)
    groups = sparse.csr_array((weights, (codes, np.arange(len(study)))))
    return sparse.vstack([whole, groups], "csr"), pd.Index(["all", *labels], name=by)


@checked_keywords
def attributable(
    fit: Estimate,
    study: Study,
    name: str,
    *,
    reference: float | None = None,
    side: Literal["both", "above", "below"] = "both",
    by: str | None = None,
    level: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Estimate how many of the counts would not have occurred, had a field stayed at a reference value.

    That is the sum of ``y (1 - exp(-e))``, where ``e`` is the row's effect over all its lags.

    Parameters
    ----------
    fit : Estimate
        Of counts, by any method.
    study : Study
    name : str
        A field, or the variable that it was fitted to.
    reference : float, optional
        By default where the response is lowest. The interval takes it as given.
    side : {"both", "above", "below"}
        Count only the values on one side of the reference, such as heat.
    by : str, optional
        A column of the outcomes or of their places.
    level : float
    random_seed : int or Generator
        For drawing the slopes of a result that has no draws.

    Returns
    -------
    DataFrame
        The whole, and then any groups: ``estimate``, ``se``, ``lower``, ``upper``, the ``observed`` count,
        and the estimate's ``share`` of it. Survey weights multiply the counts.
    """
    if isinstance(fit, Estimate) and fit.family not in COUNTS:
        raise InputError(
            f'attributable is for counts, with family="poisson". For a {fit.family} outcome, use scenario.'
        )
    if reference is None:
        reference = fit.turning_point(name, kind="lowest")["estimate"].item()
    reference = float(finite_numbers("reference", reference)[0])
    spelt = name if name.isidentifier() or "(" in name else f"`{name}`"
    moved = _moved(fit, study, {name: _WITHOUT[side].format(name=spelt, reference=reference)})
    groups, index = _groups(study, by)
    slopes = fit.slopes_at(level)
    draws = np.vstack([slopes.estimate, slopes.sample(resolve_seed(random_seed))])
    counted = np.flatnonzero(study.y)
    numbers = np.zeros((len(index), len(draws)))
    for rows in (counted[some] for some in chunks(len(counted), len(draws))):
        numbers -= (groups[:, rows] * study.y[rows]) @ np.expm1(moved.regressors[rows] @ draws.T)
    lower, upper = np.quantile(numbers[:, 1:], tails(level), axis=1)
    if slopes.draws is None and (slopes.scale.unbounded & moved.regressors.any(axis=0)).any():
        lower, upper = np.full(len(index), -np.inf), groups @ study.y
    columns = {"estimate": numbers[:, 0], "se": numbers[:, 1:].std(axis=1), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"observed": groups @ study.y}, index)
    table["share"] = table["estimate"] / table["observed"]
    table.attrs["reference"] = reference
    return table


@checked_keywords
def scenario(
    fit: Estimate,
    study: Study,
    changes: Changes,
    *,
    by: str | None = None,
    scale: Scale = "link",
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the mean change in the fitted outcome, were the fields different in every period.

    Parameters
    ----------
    fit : Estimate
    study : Study
    changes : dict, Field or list of Field
        By field, what it becomes: an expression such as ``"tmean + 2"``, which may read the rows' columns; a
        number; or another field, such as degree days summed from warmer days. Fields in a list replace those
        of their names.
    by : str, optional
        A column of the outcomes or of their places.
    scale : {"link", "ratio"}
        As in `Estimate.response`. The ratio is the rows' geometric mean.
    level : float

    Returns
    -------
    DataFrame
        The whole, and then any groups: ``estimate``, ``se``, ``lower``, ``upper``, and the share of the rows
        whose new values lie ``beyond`` all readings, where the curve is extrapolated.
    """
    moved = _moved(fit, study, changes)
    groups, index = _groups(study, by)
    totals = groups.sum(axis=1)
    table = fit.slopes_at(level).sums(groups @ moved.regressors / totals[:, None], level, index)
    table = on_scale(table, scale, fit.family, fit.outcome).assign(beyond=groups @ moved.beyond / totals)
    if (share := table["beyond"].iloc[0]) > _FAR_BEYOND:
        warn(
            f"In this scenario {share:.0%} of the rows lie beyond all readings, where the formula alone "
            "decides the response."
        )
    return table
