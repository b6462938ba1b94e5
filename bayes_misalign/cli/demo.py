"""`bayes-misalign demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Analysis, files_of
from bayes_misalign.cli.output import Output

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
