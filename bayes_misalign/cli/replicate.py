"""The commands on data of their own: `replicate` and `demo`."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Analysis, Output, files_of, say

# `bayes-misalign replicate`.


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
    from bayes_misalign.core.options import check_choice
    from bayes_misalign.core.storage import write_atomically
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
        from bayes_misalign.replication.replicate import plot_coverage

        plot_coverage(table).savefig(picture := io.BytesIO(), format="png", dpi=100)
        write_atomically(out / f"{experiment}.png", picture.getvalue())


# `bayes-misalign demo`.

STORY = (
    "The rain is real: yearly totals in mm at Colorado gauges, 1974 to 1997 (US station records, compiled "
    "by\nD. Nychka for the R package fields). The outcome is simulated: half of the gauges are hidden, and "
    "at those\ncrop = 1.0 * rain + a farm's own effect + errors that are correlated in space and time."
)


def demo(
    out: Annotated[Path | None, typer.Option(help="Folder for the tables, draws and report.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the split, the errors and the samplers.")] = 0,
) -> None:
    """Compare the methods on real rain with a planted effect."""
    from bayes_misalign.datasets.demo import TRUE_SLOPE

    plan: dict[str, tuple[str, dict[str, Any]]] = {
        "nearest": ("nearest", {}),
        "krige-naive": ("krige", {"se": "naive"}),
        "krige": ("krige", {}),
        "bootstrap": ("bootstrap", {"random_seed": seed}),
        "min-distance": ("min-distance", {}),
        "abc": ("abc", {"random_seed": seed}),
    }
    output = Output(out, files_of(plan, 1)) if out else None
    print(STORY, flush=True)
    outcomes, stations = bm.demo_data(raw=True, random_seed=seed)
    field = bm.fit_field("rain ~ 1", stations, lonlat=("lon", "lat"), period="year")
    analysis = Analysis(bm.Study("crop ~ rain | farm + year", outcomes, field), output)
    analysis.run(plan)
    if analysis.results:
        table = analysis.table().assign(true_slope=TRUE_SLOPE)
        covers = (table["lower"] <= TRUE_SLOPE) & (table["upper"] >= TRUE_SLOPE)
        analysis.show(table.assign(covers=covers.map({True: "yes", False: "no"})))
    analysis.finish(title="Demo: real rain, planted effect", preface=STORY, truth=TRUE_SLOPE)
    raise typer.Exit(analysis.status)
