"""What a builder leaves among a model's data, so that draws can be matched to their study and its terms."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import suggestion
from bayes_misalign.study.study import Study

ENDING = "_provenance"
# The attribute of draws that holds the options of the `effect_model` that `sample_posterior` built.
EFFECT_MODEL = "effect_model"


def _squeezed(names: Sequence[Any]) -> list[str]:
    return ["".join(str(name).split()) for name in names]


def in_order_of(terms: list[str], names: Sequence[Any]) -> list[int]:
    """Each term's position among `names`, which must be the terms. Spaces do not matter."""
    wanted = _squeezed(terms)
    given = _squeezed(names)
    if unknown := [name for name, key in zip(names, given, strict=True) if key not in wanted]:
        raise InputError(f"There is no slope {unknown[0]!r}. {suggestion(unknown[0], terms)}")
    if absent := [term for term, key in zip(terms, wanted, strict=True) if key not in given]:
        raise InputError(f"Every slope is needed, and these are not given: {first_few(absent, 12)}.")
    return list(map(given.index, wanted))


def order_of_labels(terms: list[str], labels: Sequence[Any]) -> list[int]:
    """The same for a dimension's labels. If none names a term, the order is the terms' own."""
    wanted = _squeezed(terms)
    given = _squeezed(labels)
    in_place = all(label == term or label not in wanted for label, term in zip(given, wanted, strict=False))
    return list(range(len(terms))) if in_place else in_order_of(terms, labels)


def signature(study: Study) -> list[float]:
    """A few sums that tell one study from another, and survive another machine's rounding."""
    columns = study.linear.residualize(np.column_stack([study.linear.net, study.regressors]))
    return [len(study), *np.linalg.norm(columns, axis=0), *np.cos(np.arange(len(study))) @ columns]


@dataclass(frozen=True)
class Provenance:
    """One call of `effect` or `moment_likelihood`.

    Attributes
    ----------
    builder : str
    variable : str
        The one that holds the slopes, in the order of the study's terms.
    options : dict
        Those that decide its fit.
    """

    builder: str
    variable: str
    options: dict[str, Any]
    signature: list[float]

    def encoded(self) -> np.ndarray:
        """As numbers, which is all that a model's data can hold."""
        return np.array(list(json.dumps(asdict(self)).encode()))

    def is_of(self, study: Study) -> bool:
        """Whether the builder was given this study, or one made alike."""
        own = np.array(signature(study))
        if len(own) != len(self.signature) or own[0] != self.signature[0]:
            return False
        sizes = np.tile(own[1 : len(study.terms) + 2], 2)
        return bool((np.abs(own - self.signature)[1:] < 1e-4 * sizes).all())


def provenances(groups: Mapping[str, Any]) -> list[Provenance]:
    """Those that came with some draws."""
    data = groups.get("constant_data", {})
    found = (item.values for name, item in data.items() if name.endswith(ENDING))
    return [Provenance(**json.loads(bytes(values.astype(np.uint8)))) for values in found]
