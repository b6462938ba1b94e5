"""Everything that differs between PyMC 5 and 6, and between their PyTensors."""

import contextlib
import copy
import functools
import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayes_misalign.core.work import blas_threads

with warnings.catch_warnings():
    # PyMC 5 imports an ArviZ that announces its successor once a day.
    warnings.simplefilter("ignore", FutureWarning)
    import pymc as pm

import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from bayes_misalign.core.arviz_compat import savable, to_groups

__all__ = [
    "PYTENSOR",
    "Apply",
    "ChainState",
    "ChainStep",
    "Op",
    "Transform",
    "ancestors",
    "at_numpy_speed",
    "dataclass_state",
    "change_dist_size",
    "clone_replace",
    "graph_replace",
    "interpreted",
    "pm",
    "pt",
    "pytensor",
    "quiet_sampling",
    "run_chains",
    "toposort",
    "value_of",
    "vectorize_graph",
]

PYTENSOR = SimpleNamespace(
    clip=pt.clip,
    exp=pt.exp,
    log=pt.log,
    minimum=pt.minimum,
    maximum=pt.maximum,
    where=pt.where,
    kve=pt.kve,
    sqrt=pt.sqrt,
    log1p=pt.log1p,
)


@dataclass_state
class ChainState(StepMethodState):
    """What resumes a chain: the generator before the current batch, and how much of that is used."""

    _used: int


class ChainStep(BlockedStep):
    """An independence sampler, whose proposals are prepared in batches."""

    default_tune_steps = 0
    _state_class = ChainState

    def start_chain(self, rng: Any) -> None:
        """Take the chain's generator and forget all else. Both versions call it before each chain."""
        self.rng = np.random.default_rng(rng)
        self._used = 0
        self._prepared: tuple[Any, Any, list[Any]] = (None, None, [])

    def next_of(self, prepare: Callable[[np.random.Generator], list[Any]]) -> Any:
        """The next item of the batch that `prepare` makes."""
        if self._prepared[0] is not self.rng:
            rng = copy.deepcopy(self.rng)
            self._prepared = self.rng, rng, prepare(rng)
        self._used += 1
        _, after, batch = self._prepared
        item = batch[-self._used]
        if self._used == len(batch):
            self.rng = after
            self._used = 0
        return item

    def set_rng(self, rng: Any) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.start_chain(rng)


@contextlib.contextmanager
def quiet_sampling() -> Iterator[None]:
    """Silence PyMC's chatter, and PyTensor's notices about its back end, for runs that we judge ourselves."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)


def value_of(variable: Any) -> Any:
    """The array that a constant or a data variable holds; None for anything else."""
    held = (
        variable.get_value(borrow=True) if hasattr(variable, "get_value") else getattr(variable, "data", None)
    )
    return held if isinstance(held, np.ndarray) else None


def interpreted() -> contextlib.AbstractContextManager[Any]:
    """Run graphs in Python, for trivial ones that are not worth a compiler's seconds."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


@node_rewriter([Elemwise])
def _two_at_a_time(graph: Any, node: Any) -> list[Any] | None:
    """Without a compiler, PyTensor 2 runs a sum or a product of three or more arrays element by element."""
    if len(node.inputs) < 3 or node.op.scalar_op not in (pytensor.scalar.add, pytensor.scalar.mul):
        return None
    return [functools.reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


def at_numpy_speed() -> Any:
    """A mode that compiles nothing, and leaves the work on large arrays to NumPy and LAPACK."""
    return pytensor.compile.get_mode("FAST_COMPILE").register((in2out(_two_at_a_time), 98))


def _finished(idata: Any, chains: int, draws: int) -> tuple[Any, Any]:
    groups = to_groups(idata)
    if (groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]) != (chains, draws):
        # Both samplers swallow Ctrl-C and return what they have.
        raise KeyboardInterrupt
    return groups["posterior"], savable(groups["sample_stats"])


def run_chains(model: Any, draws: int, chains: int, cores: int, seed: int, **options: Any) -> tuple[Any, Any]:
    """Run `pm.sample` to the end; return its posterior and sample statistics as plain datasets."""
    # PyMC's bar writes to standard output, which is for results.
    with model, quiet_sampling(), contextlib.redirect_stdout(sys.stderr):
        idata = pm.sample(
            draws, chains=chains, cores=cores, random_seed=seed, compute_convergence_checks=False, **options
        )
    return _finished(idata, chains, draws)


def run_nuts(model: Any, draws: int, tune: int, effort: Any, ridges: bool = False) -> tuple[Any, Any]:
    """The same by nutpie. With `ridges` its metric also learns how the variables go together."""
    import nutpie

    options = {"chains": effort.chains, "cores": effort.cores, "target_accept": effort.target_accept}
    options |= {"seed": effort.seed % 2**63, "progress_bar": effort.progressbar, "save_warmup": False}
    if ridges:
        named = "adaptation" in inspect.signature(nutpie.sample).parameters
        options |= {"adaptation": "low_rank"} if named else {"low_rank_modified_mass_matrix": True}
    with quiet_sampling(), blas_threads():
        compiled = nutpie.compile_pymc_model(model)
        idata = nutpie.sample(compiled, draws=draws, tune=tune, **options)
    posterior, stats = _finished(idata, effort.chains, draws)
    # It also returns the variables' transforms, and statistics that have a value for each.
    scalars = [name for name in stats if stats[name].ndim == 2]
    return posterior[[item.name for item in model.unobserved_RVs]].drop_attrs(), stats[scalars]
