"""Print the benchmarks as Markdown, and rewrite their sections of speed.md and results.md."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import (
    beside_a_script,
    commands,
    consortium,
    decisions,
    diagnosis,
    early_warning,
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
from benchmarks.pages import SPEED, rewrite_sections


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("only", nargs="*", help="the benchmarks to run; by default, all")
    options = parser.parse_args()

    on_the_page = {
        "script": partial(beside_a_script.beside_a_script, options.data),
        "runs": partial(commands.whole_runs, options.data),
        "sites": commands.many_sites,
        "routes": commands.routes,
        "dask": commands.dask_workers,
        "events": events.events_to_cohort,
        "serving": operations.serving,
        "live": early_warning.live_scoring,
        "sharing": consortium.speed,
        "peers": graphs.speed_beside_peers,
        "accuracy": graphs.accuracy_beside_peers,
        "growth": graphs.growth,
        "quality": partial(quality.planted_faults, options.data),
        "check": partial(new_site.checking, options.data),
        "adapt": partial(new_site.adapting, options.data),
        "diagnosis": partial(diagnosis.diagnosing, options.data),
        "decisions": decisions.error_rates,
        "trials": soundness.trials,
    }
    # No user decides by these, so they run only when named, and are only printed.
    for_contributors = {
        "soak": soak.soak,
        "history": operations.long_history,
        "nulls": soundness.false_rejections,
        "search": searching.search_and_fit,
        "methods": methods.loss_under_shift,
        "habits": partial(habits.twenty_habits, options.data),
        "check-cost": new_site.cost_of_checks,
    }
    chosen = options.only or list(on_the_page)
    if not all((options.data / folder).is_dir() for folder in PUBLIC_STUDIES.values()):
        print(f"Skipping the public studies: '{options.data}' lacks some of {', '.join(PUBLIC_STUDIES.values())}.\n")
        chosen = [
            name
            for name in chosen
            if name not in ("script", "runs", "habits", "quality", "check", "diagnosis", "adapt")
        ]
    for name in (name for name in chosen if name in for_contributors):
        print(*for_contributors[name](), sep="\n\n")
    if not (chosen := [name for name in chosen if name not in for_contributors]):
        return
    rewrite_sections(SPEED, on_the_page, chosen)


if __name__ == "__main__":
    main()
