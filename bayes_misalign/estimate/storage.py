"""Opening saved results. A file is untrusted: its formulas are parsed anew, and its sizes checked."""

from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, StorageError
from bayes_misalign.core.storage import PathLike, read_file
from bayes_misalign.estimate.intervals import COLUMNS, PeriodSlopes, coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.exact import GridField, TableField, read_saved_grid
from bayes_misalign.field.kriged import Field, read_field

_DETAILS = {
    "settings": dict,
    "diagnostics": dict,
    "versions": dict,
    "warnings": list,
    "notes": list,
    "label": str,
}


def _read_estimate(metadata: dict[str, Any], groups: dict[str, Any]) -> Estimate:
    saved = groups.pop("coefficients")
    table = coefficient_table(saved["term"].values, **{name: saved[name].values for name in COLUMNS})
    slopes = int(table["slope"].sum())
    covariance = saved["covariance"].values if "covariance" in saved else None
    if wrong := [key for key, kind in _DETAILS.items() if not isinstance(metadata[key], kind)]:
        raise ValueError(f"its {wrong[0]} are of the wrong kind")
    if (covariance is not None and covariance.shape != (slopes, slopes)) or (
        "posterior" in groups and groups["posterior"]["beta"].shape[2:] != (slopes,)
    ):
        raise ValueError("its slopes, draws and covariance differ in number")
    periods = PeriodSlopes.from_dataset(groups.pop("periods"), slopes) if "periods" in groups else None
    return Estimate(metadata, table, groups, covariance, periods)


def load(path: PathLike) -> Estimate | Field | GridField | TableField:
    """Open a file written by the `save` of a result or a field, in this release or an earlier one.

    Parameters
    ----------
    path : path

    Returns
    -------
    Estimate, Field, GridField or TableField
    """
    content, metadata, groups = read_file(path)
    try:
        if content == "table":
            return TableField.read(metadata, groups)
        if content == "grid":
            return GridField(*read_saved_grid(metadata, groups))
        return (
            Field(*read_field(metadata, groups)) if content == "field" else _read_estimate(metadata, groups)
        )
    except InputError:
        raise
    except KeyError as error:
        raise StorageError(f"{path} is damaged: it lacks {error}.") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, np.linalg.LinAlgError) as error:
        raise StorageError(f"{path} is damaged: {error}.") from error
