"""A study's regression as plain numbers: what the estimators' arithmetic is given in place of the study."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import IdentificationError, InputError, first_few
from bayes_misalign.data.projection import Effect, Projection, independent_columns
from bayes_misalign.field.sites import Sites


@dataclass(eq=False, repr=False)
class LinearModel:
    """All of a regression but the fields' values. It knows no table, formula or field.

    Attributes
    ----------
    modifiers : (rows, slopes)
        What each slope multiplies its feature by.
    feature_of, cell_of : ndarray
        Each slope's feature, and each row's cell.
    projection : Projection
        Off the controls and fixed effects, for weighted rows.
    """

    index: pd.Index
    y: np.ndarray
    offset: np.ndarray
    terms: list[str]
    modifiers: np.ndarray
    feature_of: np.ndarray
    cell_of: np.ndarray
    control_names: list[str]
    controls: np.ndarray
    effects: list[Effect]
    weight_column: str | None
    root_weights: np.ndarray
    mean_weight: float
    projection: Projection

    def __len__(self) -> int:
        return len(self.y)

    @property
    def net(self) -> np.ndarray:
        """The outcome less its offsets, as a linear model takes it."""
        return self.y - self.offset

    @property
    def degrees_of_freedom(self) -> int:
        """Rows less slopes, controls and independent fixed-effect levels."""
        return len(self) - self.projection.rank - len(self.terms)

    def regressors_from(self, values: np.ndarray) -> np.ndarray:
        """Build the slopes' columns from the features' values by cell."""
        return self.modifiers * values[:, self.feature_of][self.cell_of]

    def residualize(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove fixed effects and controls."""
        return self.projection((values.T * self.root_weights).T)

    def surviving_share(self, pattern: np.ndarray) -> float:
        """How much of a column's variance the fixed effects and controls leave."""
        spread = (pattern - np.average(pattern, weights=self.root_weights**2)) * self.root_weights
        size = float(spread @ spread)
        return (
            float(np.sum(self.projection(spread) ** 2)) / size if size > 1e-20 * (pattern @ pattern) else 1.0
        )

    def loading(self, sites: Sites, modifier: np.ndarray | float) -> sparse.csr_array:
        """The (rows, sites) matrix that spreads site values over weighted rows, times `modifier`."""
        layout = (self.root_weights * modifier, sites.of_row, np.arange(len(self) + 1))
        return sparse.csr_array(layout, shape=(len(self), len(sites)))

    @cached_property
    def canonical_order(self) -> np.ndarray:
        """An order of the rows that does not depend on the order they came in."""
        keys = [*self.controls.T, *self.modifiers.T, *(effect.codes for effect in self.effects)]
        return np.lexsort([*keys, self.root_weights, self.y, self.cell_of])

    def check_identified(self, regressors: np.ndarray) -> None:
        """Refuse slopes whose regressors the controls, fixed effects or other slopes determine."""
        if (bad := ~np.isfinite(regressors).all(axis=0)).any():
            raise InputError(
                f"{self.terms[bad.argmax()]} has no finite expectation at some rows. Choose another function."
            )
        scale = np.linalg.norm(regressors * self.root_weights[:, None], axis=0)
        kept = independent_columns(self.residualize(regressors), 0.01 * scale)[0]
        if absorbed := [term for index, term in enumerate(self.terms) if index not in kept]:
            raise IdentificationError(
                f"The slope of {first_few(absorbed)} is not identified: the fixed effects, controls or "
                "other slopes absorb all its variation. Use coarser effects; an effect for each place "
                "needs several periods."
            )
