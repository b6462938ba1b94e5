"""`bayes-misalign validate`."""

from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any

from typer import Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Analysis, Output, say
from bayes_misalign.cli.flags import with_shared_flags
from bayes_misalign.cli.inputs import gather_studies, outputs_for
from bayes_misalign.cli.plan import parse_product


def run_validation(
    study: Any, flags: SimpleNamespace, out: Output | None, runs: int | None, **options: Any
) -> Any:
    """Validate one study, and print its table. Finished runs wait in `out` until all are done."""
    options |= {"runs": runs, "family": flags.family, "cores": flags.jobs, "scheduler": flags.scheduler}
    options["resume"] = out and out.folder
    options["product"] = parse_product(flags.product)
    given = {name: value for name, value in options.items() if value is not None}
    table = bm.validate(study, level=flags.level, random_seed=flags.seed, **given)
    print(f"\n{study.formula}: slopes planted on hidden gauges, {100 * flags.level:g}% intervals\n")
    print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)
    return table


def run_halves(
    analysis: Analysis, plan: Mapping[str, tuple[str, dict[str, Any]]], flags: SimpleNamespace
) -> Any:
    """Test the methods that were named, or else the two that differ by default, and print the table."""
    own = ("random_seed", "cores", "scheduler", "level")
    methods = {
        name: {key: value for key, value in plan[name][1].items() if key not in own}
        for name in analysis.results
        if flags.method or name in ("krige", "efficient")
    }
    options = {"family": flags.family or "gaussian", "cores": flags.jobs or 1, "scheduler": flags.scheduler}
    options |= {"splits": flags.halves, "level": flags.level, "random_seed": flags.seed}
    options["resume"] = analysis.out and analysis.out.folder
    table = bm.split_halves(analysis.study, methods=methods, **options)
    print(f"\n{analysis.study.formula}: random halves of the periods, {100 * flags.level:g}% intervals\n")
    print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)
    return table


@with_shared_flags
def validate(
    flags: SimpleNamespace,
    method: Annotated[
        list[str] | None, Option(help="As in fit, or krige-naive or krige-uncalibrated; may be repeated.")
    ] = None,
    runs: Annotated[int | None, Option(min=2, help="How often to hide gauges and fit again.")] = None,
    share: Annotated[float | None, Option(help="Share of the gauges to hide.")] = None,
) -> None:
    """Measure each method's bias and coverage on your own gauges."""
    from bayes_misalign.core.options import check_level, resolve_seed

    check_level(flags.level)
    studies = gather_studies(flags)
    outputs = outputs_for(flags, studies, ["validation.csv"])
    if flags.seed is None:
        flags.seed = resolve_seed(None)
        say(f"note: To repeat this run, give --seed {flags.seed}.")
    for study, output in zip(studies.values(), outputs, strict=True):
        table = run_validation(study, flags, output, runs, methods=method or None, share=share)
        if output is not None:
            output.write("validation.csv", partial(bm.to_csv, table))
