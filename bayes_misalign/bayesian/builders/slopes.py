"""The slopes that a user hands to `effect` or `moment_likelihood`, matched to the study's terms."""

from collections.abc import Mapping
from typing import Any

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.provenance import ENDING, Provenance, in_order_of, order_of_labels, signature
from bayes_misalign.bayesian.pymc_compat import pt
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.study.study import Study


def _shape(tensor: Any) -> tuple[int, ...]:
    return tuple(tensor.shape.eval(mode="FAST_COMPILE").tolist()) if tensor.ndim else ()


def _order_in(model: Any, tensor: Any, terms: list[str]) -> list[int]:
    """By the labels of a variable's last dimension, or of the variables that an expression combines."""
    if dims := model.named_vars_to_dims.get(tensor.name):
        return order_of_labels(terms, model.coords.get(dims[-1]) or ())
    plain = list(range(len(terms)))
    if tensor.owner is None or not hasattr(tensor.owner.op, "scalar_op"):
        return plain
    alike = [item for item in tensor.owner.inputs if item.ndim and not item.type.broadcastable[-1]]
    return next((own for item in alike if (own := _order_in(model, item, terms)) != plain), plain)


def by_term(model: Any, beta: Any, terms: list[str], rows: int | None = None) -> Any:
    """The slopes as a vector in the terms' order. If `rows` is given, they may be (rows, terms) too."""
    if isinstance(beta, Mapping):
        values = list(beta.values())
        parts = [pt.as_tensor_variable(values[at]) for at in in_order_of(terms, list(beta))]
        pairs = zip(terms, parts, strict=True)
        if wide := [term for term, part in pairs if _shape(part) not in ((), (rows,))]:
            allowed = "one number" + ", or one for each row" * bool(rows)
            raise InputError(f"Each term takes {allowed}, but {first_few(wide)} got a vector.")
        return pt.stack(pt.broadcast_arrays(*parts), axis=-1)
    tensor = pt.as_tensor_variable(beta)
    shape = _shape(tensor)
    if len(terms) == 1 and shape in ((), (rows,)):
        return tensor[..., None]
    if shape not in ((len(terms),), (rows, len(terms))):
        raise InputError(
            f"beta has shape {shape}, but the study has {len(terms)} slopes: {first_few(terms, 12)}."
        )
    order = _order_in(model, tensor, terms)
    return tensor if order == sorted(order) else tensor[..., order]


def record_slopes(
    scope: Scope, slopes: Any, study: Study, builder: str, options: dict[str, Any], part: Any = None
) -> None:
    """See that the draws will hold the slopes, and say where. The model keeps `part`."""
    model = scope.model
    name = slopes.name
    if name not in model.named_vars or slopes in model.data_vars:
        plain = Scope(model, scope.path, "")
        chosen = scope if plain.full("beta") in model.named_vars else plain
        name = chosen.derived("beta", slopes, plain.dim("term", study.terms)).name
    numbers = Provenance(builder, name, options, signature(study)).encoded()
    scope.keep(ENDING[1:], numbers, part)
