"""The library's advice, for someone who has flags and no Python."""

import re

from bayes_misalign.validation.methods import METHODS

_SAME = "se|family|lasting|calibrate|screen|frequency|resample|nugget|errors|moments|covariance"
_BARE = "places|on|level|encoding|lonlat|xy|period|missing|cluster|weights"
_TARGETS = {'target="model"': "--method posterior", 'target="aligned"': "--method aligned"}
_VALUES = {"True": "yes", "False": "no"}
_PHRASES = {
    "min_share": "--min-share",
    "place_weights": "--place-weights",
    " (rank_covariances)": " (--covariance)",
    "See plot_cross_covariance": "See the report's cross-covariance plot",
    "see rank_covariances and first_stage_sensitivity": "try another --covariance or --field-method",
    "See plot_periods": "See the report's plot of the periods",
    "see plot_periods": "see the report's plot of the periods",
    "Raise draws and tune": "Raise --draws",
    "Raise draws": "Raise --draws",
    "with table_field": "with --table-field",
    "use aggregate": "use the command aggregate",
}
_FUNCTIONS = {method.name: f"--method {name}" for name, method in METHODS.items() if not method.fixed}


def in_flags(text: str) -> str:
    """Spell options and functions as the command takes them."""
    # Some messages give both spellings already.
    text = re.sub(r"\b\w+=\S* \((--[^)]+)\)", r"\1", text)
    text = re.sub(
        rf'(?<![\w-])({_SAME})=(?:"([\w-]+)"|(True|False))',
        lambda found: f"--{found[1]} {found[2] or _VALUES[found[3]]}",
        text,
    )
    text = re.sub(rf"(?<![\w-])({_BARE})=(?=[\s.,]|$)", r"--\1", text)
    for old, new in (_PHRASES | _TARGETS | _FUNCTIONS).items():
        text = text.replace(old, new)
    return text
