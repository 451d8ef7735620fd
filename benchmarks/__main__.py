"""Print every benchmark as Markdown. A whole run also rewrites docs/benchmarks.md."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import commands, events, graphs, methods, searching, soundness
from benchmarks.measuring import PUBLIC_STUDIES, describe_machine


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("only", nargs="*", help="the benchmarks to run; by default, all")
    options = parser.parse_args()

    benchmarks = {
        "commands": commands.commands,
        "peers": graphs.speed_beside_peers,
        "accuracy": graphs.accuracy_beside_peers,
        "methods": methods.loss_under_shift,
        "real": partial(graphs.real_data, options.data),
        "growth": graphs.growth,
        "search": searching.search_and_fit,
        "events": events.events_to_cohort,
        "nulls": soundness.false_rejections,
        "trials": soundness.trials,
    }
    if unknown := set(options.only) - set(benchmarks):
        parser.error(f"no benchmark is called {', '.join(unknown)}; choose from {', '.join(benchmarks)}")
    chosen = options.only or list(benchmarks)
    if "real" in chosen and not all((options.data / folder).is_dir() for folder in PUBLIC_STUDIES.values()):
        print(f"Skipping the public studies: '{options.data}' lacks some of {', '.join(PUBLIC_STUDIES.values())}.\n")
        chosen.remove("real")

    blocks = ["# Benchmarks", f"`make bench` wrote this page ({describe_machine()}). Memory is the peak resident size."]
    for name in chosen:
        for block in benchmarks[name]():
            print(f"{block}\n", flush=True)
            blocks.append(block)
    if chosen == list(benchmarks):
        Path("docs/benchmarks.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
