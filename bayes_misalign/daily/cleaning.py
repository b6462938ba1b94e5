"""A record's variables in their units, with the codes among them found first, over all its files together."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.daily.record import Record
from bayes_misalign.daily.terms import DailyTerm, check_terms, unit_for
from bayes_misalign.data.io.codes import Codes, Missing, are_usual_codes
from bayes_misalign.data.units import Conversion, possible_range, wanted_unit

# Anomalies take many values under zero, and codes a few.
_MOST_CODES = 10


def holds_anomalies(values: np.ndarray) -> bool:
    """Whether values under zero are the variable's own, though its name says rain."""
    negative = values[values < 0]
    return len(negative) > 0.02 * np.isfinite(values).sum() and len(np.unique(negative)) > _MOST_CODES


def _impossible(values: np.ndarray, low: float, high: float) -> np.ndarray:
    low = -np.inf if low == 0 and holds_anomalies(values) else low
    return (values < low) | (values > high)


def clean_variable(
    record: Record, name: str, change: Conversion, missing: Missing
) -> tuple[np.ndarray, np.ndarray]:
    """Convert it in place. Gives the steps and gauges of the impossible codes, for screening to drop."""
    values = record.values[name]
    days = 1.0 if record.daily else record.dates.days_in_month.to_numpy(float)[:, None]
    converted = change(values, days)
    low, high = possible_range(name, None, float(np.max(days)))
    step, gauge = np.nonzero(_impossible(converted, low, high))
    coded = are_usual_codes(values[step, gauge])
    if low and (~coded).sum() > 0.5 * (np.isfinite(values).sum() - coded.sum()):
        raise InputError(
            f"{name} has values such as {np.median(converted[step, gauge][~coded]):.4g}, which its unit does "
            "not "
            f'allow. Say what it is in, as in units={{"{name}": "K"}} (--units {name}=K).'
        )
    kept = values[step, gauge]
    values[step, gauge] = np.nan

    def where(marked: np.ndarray) -> str:
        first, own = np.unravel_index(marked.argmax(), values.shape)
        return f"{marked.sum():,} readings, such as {record.stations[own]}'s of {record.dates[first]}"

    Codes.of(missing, name).refuse_suspects(values.ravel(), name, "the readings", where, heaps_from=99.5)
    values[step, gauge] = kept
    record.values[name] = converted
    return step[coded], gauge[coded]


def clean_record(
    record: Record,
    terms: Sequence[DailyTerm],
    declared: Mapping[str, str],
    given: Mapping[str, str],
    missing: Missing,
    log: Log,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The same for every variable."""
    coded = {}
    for name in record.values:
        asked = unit_for(name, declared.get(name), given, terms)
        unit, change = wanted_unit(name, declared.get(name), asked, log)
        check_terms(name, unit, terms, record.daily)
        coded[name] = clean_variable(record, name, change, missing)
    return coded
