"""Keeping the part of a graph that depends on a few inputs alone, for as long as those stay the same."""

from typing import Any

import numpy as np

from bayes_misalign.bayesian.pymc_compat import Apply, Op, pytensor, toposort


class _Memo(Op):
    """`outputs` as a function of the vector `source`. It remembers a chain's point and one proposal."""

    def __init__(self, source: Any, outputs: list[Any]) -> None:
        self.function = pytensor.function([source], outputs)
        self.types = [item.type for item in outputs]
        self.known: dict[bytes, list[np.ndarray]] = {}

    def make_node(self, point: Any) -> Any:
        return Apply(self, [point], [kind() for kind in self.types])

    def perform(self, node: Any, inputs: list[np.ndarray], outputs: list[list]) -> None:
        key = inputs[0].tobytes()
        values = self.known.pop(key, None) or [np.array(item, order="C") for item in self.function(inputs[0])]
        self.known = dict([*self.known.items()][-1:]) | {key: values}
        for output, value in zip(outputs, values, strict=True):
            # Later operations may overwrite what they are given.
            output[0] = value.copy()


def remembered(output: Any, slow: Any, fast: Any) -> Any:
    """`output` of the vectors `slow` and `fast`, with all that needs no `fast` computed once a `slow`."""
    of_slow = {slow}
    of_fast = {fast}
    moving = []
    for node in toposort([output]):
        if of_fast.intersection(node.inputs):
            of_fast.update(node.outputs)
            moving.append(node)
        elif of_slow.intersection(node.inputs):
            of_slow.update(node.outputs)
    kept = list(dict.fromkeys(item for node in moving for item in node.inputs if item in of_slow))
    # Rebuilt by hand, since PyTensor 2 cannot replace a variable together with one of its ancestors.
    new = dict(zip(kept, _Memo(slow, kept)(slow, return_list=True), strict=True))
    for node in moving:
        rebuilt = node.clone_with_new_inputs([new.get(item, item) for item in node.inputs])
        new.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return new[output]
