"""qiray beside its peers, as a Markdown table. Each full-size case runs in a process of its own."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

from measure import Line, Scale

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

CASES = {
    **dict.fromkeys(["low_rank", "ridge", "wide_ridge", "scaling", "small_fits"], "fits"),
    **dict.fromkeys(["draws", "updates", "loading", "memory"], "writes"),
    **dict.fromkeys(["on_ray", "command_line"], "processes"),
}
TITLES = {"low_rank": "Rank 10 of ratings(n)", "ridge": "Ridge on tall(n)"}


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


def plot(points, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (fit, curves) in zip(figure.subplots(1, 2, sharey=True), points.items(), strict=True):
        for name, curve in curves.items():
            axes.loglog(
                *zip(*curve, strict=True), "o-", label=name, linewidth=2.5 if name == "qiray" else 1.2
            )
        axes.set(title=TITLES[fit], xlabel="rows", ylabel="seconds a fit")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a thousandth of the size, and no verdicts")
    parser.add_argument("--plot", metavar="FILE", help="where to draw fit time against rows")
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
