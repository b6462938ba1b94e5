"""Everything that differs between ArviZ 0.23 and 1.x."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError


@functools.cache
def arviz() -> Any:
    """Import ArviZ without the daily notice that 0.23 gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def is_legacy() -> bool:
    """Whether ArviZ is older than 1.0."""
    return bool(arviz().__version__.startswith("0."))


def to_container(groups: Mapping[str, Any]) -> Any:
    """Wrap datasets in what `pm.sample` returns with the installed versions."""
    import xarray as xr

    return arviz().InferenceData(**groups) if is_legacy() else xr.DataTree.from_dict(dict(groups))


def to_groups(idata: Any) -> dict[str, Any]:
    """Unwrap either container into plain datasets."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def groups_with_posterior(idata: Any) -> dict[str, Any]:
    """Unwrap what a user passes as draws."""
    groups = to_groups(idata) if hasattr(idata, "children") or hasattr(idata, "add_groups") else {}
    if "posterior" not in groups:
        raise InputError(
            "idata must hold a posterior, as the result of pm.sample or an Estimate's .idata does."
        )
    # nutpie also returns the variables' transforms.
    posterior = groups["posterior"]
    return groups | {"posterior": posterior.drop_vars([name for name in posterior if name.endswith("__")])}


def savable(group: Any) -> Any:
    """A group without the messages, None and attributes that netCDF cannot hold."""
    kept = group.drop_vars([name for name in group if group[name].dtype.kind == "O"]).drop_attrs()
    return kept.assign_coords(
        {name: own.astype(str) for name, own in kept.coords.items() if own.dtype.kind == "O"}
    )


def set_group(idata: Any, name: str, dataset: Any) -> None:
    """Add or replace a group in place."""
    if hasattr(idata, "children"):
        idata[name] = dataset
    else:
        if name in idata.groups():
            delattr(idata, name)
        idata.add_groups({name: dataset})


def summary(dataset: Any, level: float, kind: str) -> Any:
    """Summarise draws with the same columns on both versions; `kind` is "eti" or "hdi"."""
    az = arviz()
    if is_legacy():
        tails = {
            "low": lambda draws: np.quantile(draws, (1 - level) / 2),
            "high": lambda draws: np.quantile(draws, (1 + level) / 2),
        }
        table = az.summary(dataset, hdi_prob=level, round_to="none", stat_funcs=tails, extend=True)
        bounds = ["low", "high"] if kind == "eti" else [name for name in table if name.startswith("hdi_")]
    else:
        table = az.summary(dataset, ci_prob=level, ci_kind=kind, round_to="none")
        bounds = [name for name in table if name.endswith(("_lb", "_ub"))]
    table = table.rename(columns=dict(zip(bounds, ["lower", "upper"], strict=True)))
    columns = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat", "mcse_mean", "mcse_sd"]
    result = pd.DataFrame(table[columns])
    # The versions' default tail probabilities differ.
    tail = az.ess(dataset, method="tail", prob=(0.05, 0.95))
    result.insert(5, "ess_tail", [float(x) for name in dataset.data_vars for x in tail[name].values.flat])
    return result.rename_axis("parameter")


def draw_plot(kind: str, dataset: Any) -> Any:
    """Draw ArviZ's "trace", "rank", "autocorr" or "pair" plot and return the Matplotlib figure."""
    az = arviz()
    count = len(dataset.data_vars)
    rows = -(-count // (4 if is_legacy() else 3))
    wide = (10.0, 2.1 * count + 0.5) if kind == "trace" else (10.0, 3.0 * rows + 0.4)
    size = (2.4 * count + 1, 2.4 * count + 0.5) if kind == "pair" else wide
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        if is_legacy():
            extras: dict[str, dict[str, Any]] = {
                "trace": {"compact": False},
                "autocorr": {"textsize": 10, "combined": True, "max_lag": 50},
                "pair": {
                    "textsize": 10,
                    "marginals": True,
                    "scatter_kwargs": {"alpha": 0.15, "rasterized": True},
                },
            }
            axes = getattr(az, f"plot_{kind}")(dataset, figsize=size, **extras.get(kind, {}))
            axes = [axis for axis in np.ravel(axes) if axis is not None]
            for axis in {"trace": axes[1::2], "autocorr": axes}.get(kind, []):
                axis.set_xlabel("Draw" if kind == "trace" else "Lag (draws)", fontsize=10)
            return axes[0].figure
        function = az.plot_trace_dist if kind == "trace" else getattr(az, f"plot_{kind}")
        extras = {
            "trace": {"compact": False},
            "rank": {"col_wrap": 3, "thin": True},
            "autocorr": {"col_wrap": 3},
        }
        collection = function(
            to_container({"posterior": dataset}),
            backend="matplotlib",
            figure_kwargs={"figsize": size},
            **extras.get(kind, {}),
        )
        return collection.viz["figure"].item()
