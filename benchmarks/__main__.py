"""Print the benchmarks as Markdown, and rewrite their sections of docs/benchmarks.md."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import (
    commands,
    decisions,
    events,
    graphs,
    habits,
    methods,
    new_site,
    operations,
    quality,
    searching,
    soak,
    soundness,
)
from benchmarks.measuring import PUBLIC_STUDIES
from benchmarks.pages import rewrite_sections


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("only", nargs="*", help="the benchmarks to run; by default, all")
    options = parser.parse_args()

    benchmarks = {
        "commands": commands.commands,
        "routes": commands.routes,
        "runs": partial(commands.whole_runs, options.data),
        "peers": graphs.speed_beside_peers,
        "port": graphs.beside_tetrad_port,
        "dask": commands.dask_workers,
        "accuracy": graphs.accuracy_beside_peers,
        "methods": methods.loss_under_shift,
        "real": partial(graphs.real_data, options.data),
        "growth": graphs.growth,
        "search": searching.search_and_fit,
        "habits": partial(habits.twenty_habits, options.data),
        "events": events.events_to_cohort,
        "database": events.database_to_cohort,
        "quality": partial(quality.planted_faults, options.data),
        "check": partial(new_site.checking, options.data),
        "adapt": partial(new_site.adapting, options.data),
        "check-cost": new_site.cost_of_checks,
        "serving": operations.serving,
        "history": operations.long_history,
        "soak": soak.soak,
        "nulls": soundness.false_rejections,
        "decisions": decisions.error_rates,
        "trials": soundness.trials,
    }
    chosen = options.only or list(benchmarks)
    if not all((options.data / folder).is_dir() for folder in PUBLIC_STUDIES.values()):
        print(f"Skipping the public studies: '{options.data}' lacks some of {', '.join(PUBLIC_STUDIES.values())}.\n")
        chosen = [name for name in chosen if name not in ("real", "runs", "habits", "quality", "check", "adapt")]
        if not chosen:
            return

    opening = "# Benchmarks\n\n`make bench` wrote this page. Memory is the peak resident size."
    rewrite_sections(Path("docs/benchmarks.md"), opening, benchmarks, chosen)


if __name__ == "__main__":
    main()
