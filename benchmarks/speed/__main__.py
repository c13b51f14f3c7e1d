"""qiray beside its peers, as a Markdown table. Each full-size case runs in a process of its own."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

from measure import Line, Scale

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

MODULES = {
    "low_rank_fits": "first_fits large_fits small_low_rank refreshes writes_under_a_model time_and_accuracy",
    "ridge_fits": "maintained_ridge sparse_ridge large_ridge many_outputs dense_ridge live_ridge small_ridge",
    "recommending": "recommender top_k serving",
    "writes": "draws updates loading memory",
    "cores": "both_cores",
    "files": "csv_loading float32_memory",
    "buckets": "buckets",
    "processes": "on_ray single_calls callers_memory command_line",
    "hundred_million": "low_rank_at_100m ridge_at_100m writes_at_100m ray_at_100m",
}
CASES = {case: module for module, cases in MODULES.items() for case in cases.split()}


def run(name, scale, picture):
    for line in getattr(importlib.import_module(CASES[name]), name)(scale):
        if isinstance(line, Line):
            verdict = "" if line.met is None or scale.quick else "met" if line.met else "**missed**"
            print(
                "|",
                " | ".join([line.work, line.ours, line.peer, line.ratio, line.target, verdict]),
                "|",
                flush=True,
            )
        elif picture:
            plot(line, picture)


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        seconds, losses = zip(*curve, strict=True)
        losses = [max(loss, 1e-12) for loss in losses]  # the judge sees no further
        axes.loglog(seconds, losses, "o-", label=name, linewidth=2.5 if "qiray" in name else 1.2)
    axes.set(title="Rank 10 of ratings(1M)", xlabel="seconds", ylabel="share of the best energy lost")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a thousandth of the size, and no verdicts")
    parser.add_argument("--plot", metavar="FILE", help="where to draw accuracy against time")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if len(options.cases) == 1:
        run(options.cases[0], Scale(options.quick), options.plot)
        return
    print("| Work | qiray | Peer | Ratio | Target | |\n|---|---|---|---|---|---|", flush=True)
    flags = ["--plot", options.plot] * bool(options.plot)
    for name in options.cases or CASES:
        if options.quick:
            run(name, Scale(quick=True), options.plot)
        else:
            subprocess.run([sys.executable, Path(__file__).parent, name, *flags], check=True)


main()
