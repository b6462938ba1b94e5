"""The error models that a likelihood may state, and their options."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.projection import Effect
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.study.imputation.linear import LinearModel
from bayes_misalign.study.study import Study

Errors = Literal["independent", "cluster", "spatial"]
ERROR_PARAMETERS = {
    "independent": ["sigma"],
    "cluster": ["sigma", "cluster_sd"],
    "spatial": ["sigma", "error_sd", "error_range"],
}
ERROR_WORDS = {
    "independent": "independent errors",
    "cluster": "a random effect per cluster plus independent errors",
    "spatial": "exponentially correlated errors within periods plus independent noise",
}


def spatial_covariance(params: Mapping[str, float]) -> Covariance:
    """The covariance of the errors' spatial part."""
    return Covariance("exponential", params["error_sd"] ** 2, params["error_range"])


def error_parameters(errors: str, groups: Effect | None) -> list[str]:
    """The error model's parameters; a spatial one may have a random intercept too."""
    return ERROR_PARAMETERS[errors] + ["cluster_sd"] * (errors == "spatial" and groups is not None)


def error_groups(
    study: Study, errors: str, cluster: str | None, log: Log, both: bool = False
) -> Effect | None:
    """Check the choice of error model, and return its clusters; `both` allows them under spatial errors."""
    check_choice("errors", errors, ERROR_PARAMETERS)
    if both and errors == "spatial" and cluster is not None:
        return study.clusters(cluster, log)
    if cluster is not None and errors != "cluster":
        raise InputError(f'cluster={cluster!r} has no effect on errors={errors!r}. Use errors="cluster".')
    return study.clusters(cluster, log) if errors == "cluster" else None


def warn_of_weights(model: LinearModel, log: Log) -> None:
    """Say how a likelihood reads weights."""
    if model.weight_column is not None:
        log.warn(
            "A likelihood reads weights as precisions of the independent noise, not as sampling weights. "
            "For survey weights, rely on field errors or the bootstrap."
        )


def centred_controls(model: LinearModel) -> tuple[bool, np.ndarray, list[str]]:
    """Whether there is an intercept, and the other controls, centred if so, with their names."""
    intercept = bool(model.effects) or "Intercept" in model.control_names
    kept = [index for index, name in enumerate(model.control_names) if name != "Intercept"]
    controls = model.controls[:, kept]
    return intercept, controls - intercept * controls.mean(axis=0), [model.control_names[i] for i in kept]


def partial_scale(columns: np.ndarray) -> np.ndarray:
    """Each column's root mean square once the others are removed."""
    inverse = np.linalg.inv(np.linalg.qr(columns, mode="r"))
    return 1 / np.sqrt(len(columns) * (inverse**2).sum(axis=1))
