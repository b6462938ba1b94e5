"""`bayes-misalign replicate`."""

import io
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayes_misalign.cli.analysis import say
from bayes_misalign.cli.output import Output


def replicate(
    experiment: Annotated[str, Argument(help="maps, halves, panels, coverage, rivers, lattice or survey.")],
    runs: Annotated[int | None, Option(min=1, help="Runs of each design.")] = None,
    sampler_runs: Annotated[int | None, Option(min=0, help="Runs of ABC and the posterior.")] = None,
    data: Annotated[
        Path | None, Option(help="The data's folder; Rivers.csv; or the wheat folder for coverage.")
    ] = None,
    design: Annotated[list[str] | None, Option(help="Only this design; may be repeated.")] = None,
    method: Annotated[list[str] | None, Option(help="Only this row of the table; may be repeated.")] = None,
    seed: Annotated[int, Option(min=0, help="Seed of the whole experiment.")] = 1,
    jobs: Annotated[int, Option(min=1, help="Processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler.")] = None,
    out: Annotated[Path, Option(help="Folder for finished runs and tables. A rerun resumes from it.")] = Path(
        "replication"
    ),
) -> None:
    """Reproduce the paper's tables, or measure coverage."""
    from bayes_misalign.core.files import write_atomically
    from bayes_misalign.core.options import check_choice
    from bayes_misalign.replication import replicate as runner

    check_choice("experiment", experiment, runner.CAVEATS)
    Output(out, [])
    if experiment == "coverage" and data is None:
        say("Without --data, the wheat placebo is left out.")
    try:
        table = runner.replicate(
            experiment,
            out,
            runs=runs,
            sampler_runs=sampler_runs,
            data=data,
            designs=design or (),
            methods=method or (),
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        say(f"Interrupted. Finished runs are in {out}; the same command goes on from there.")
        raise typer.Exit(130) from None
    print(text := runner.present(experiment, table))
    write_atomically(out / f"{experiment}.md", text)
    if experiment in ("coverage", "panels"):
        from bayes_misalign.replication.coverage_plot import plot_coverage

        plot_coverage(table).savefig(picture := io.BytesIO(), format="png", dpi=100)
        write_atomically(out / f"{experiment}.png", picture.getvalue())
