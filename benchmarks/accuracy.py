"""How often the fits keep `eps`, and how often `error_estimate` covers the true error.

Prints Markdown tables: one of named matrices, each fitted with many seeds, and one of generated messy
problems. The real tables are included when QIRAY_DATA is set. Ends with an error if 1% or more of either
fit's messy runs are silent misses: beyond `eps` with `converged=True`.
"""

import argparse
import os
import sys
import warnings
from collections import Counter, defaultdict
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

import qiray

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import hard_problems as hard
from datasets import real_table
from messy_problems import messy_factorisation, messy_regression

RANK = 5
EPS = 0.2, 0.05
REFERENCE_ERROR = 1e-7  # the exact answers have rounding errors of their own


def ridge_trial(features, targets, weights=None, alpha=1.0, exact=None, moments=False):
    """A function from eps and a seed to the true error and the report. Without moments, fits may sample."""
    exact = hard.exact_ridge(features, targets, alpha, weights)[0] if exact is None else exact
    setting = nullcontext if moments else hard.moments_off
    with setting():
        store = qiray.Store.from_matrix(features, targets, weights=weights)

    def run(eps, seed):
        with setting():
            fit = qiray.ridge(store, alpha, eps=eps, rng=seed)
        return hard.ridge_error(fit.coef, exact), fit.report

    return run


def low_rank_trial(matrix, rank=RANK):
    store, error_of = qiray.Store.from_matrix(matrix), hard.low_rank_judge(matrix, rank)

    def run(eps, seed):
        model = qiray.low_rank(store, rank, eps=eps, rng=seed)
        return error_of(model), model.report

    return run


def real_problems():
    data = os.environ.get("QIRAY_DATA")
    names = ("protein", "keggundirected", "housing", "gas", "year") if data else ()
    return {f"{name}, resampled": partial(hard.resampled, real_table(Path(data), name)) for name in names}


def named_trials(options):
    for fit, problems in ("ridge", hard.RIDGE_PROBLEMS), ("low_rank", hard.LOW_RANK_PROBLEMS):
        for name, make in {**problems, **real_problems()}.items():
            if options.only in f"{fit} {name}":
                problem = make(options.rows, np.random.default_rng(0))
                matrix = problem[0] if isinstance(problem, tuple) else problem
                yield fit, name, ridge_trial(*problem) if fit == "ridge" else low_rank_trial(matrix)


def messy_trials(options):
    for seed in range(options.first, options.first + options.problems):
        if options.only in "ridge messy":
            *problem, traits = messy_regression(seed, options.messy_rows)
            features, targets, weights, alpha = problem
            exact = hard.exact_ridge(features, targets, alpha, weights)[0]
            yield "ridge, moments off", seed, traits, ridge_trial(*problem, exact)
            if features.shape[1] <= 256:
                yield "ridge", seed, traits, ridge_trial(*problem, exact, moments=True)
        if options.only in "low_rank messy":
            matrix, rank, traits = messy_factorisation(seed, options.messy_rows)
            yield "low_rank", seed, traits, low_rank_trial(matrix, rank)


class Tally:
    def __init__(self):
        self.counts, self.routes, self.sizes, self.worst = Counter(), Counter(), [], 0.0

    def add(self, eps, error, report):
        """Returns whether the run is a silent miss."""
        silent = bool(report.converged and error > eps)
        covered = bool(error <= report.error_estimate + REFERENCE_ERROR)
        self.counts.update(
            runs=1, kept=int(error <= eps), covered=covered, silent=silent, warned=not report.converged
        )
        self.routes[report.route] += 1
        self.sizes += [report.rows_sampled] * (report.route == "sample")
        self.worst = max(self.worst, error / eps * report.converged)
        return silent


def line(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def named_table(options):
    line("Fit", "Matrix", "From a sample", "Median rows", "Kept eps", "Estimate covered", "Worst error / eps")
    print("|---|---|--:|--:|--:|--:|--:|")
    for fit, name, run in named_trials(options):
        tally = Tally()
        for seed, eps in enumerate(EPS * options.seeds):
            tally.add(eps, *run(eps, seed))
        median = f"{np.median(tally.sizes):,.0f}" if tally.sizes else ""
        line(
            fit,
            name,
            len(tally.sizes),
            median,
            tally.counts["kept"],
            tally.counts["covered"],
            f"{tally.worst:.2f}",
        )


def messy_table(options):
    """Returns the largest share of silent misses."""
    tallies, problems = defaultdict(Tally), Counter()
    for fit, seed, traits, run in messy_trials(options):
        problems[fit] += 1
        for attempt, eps in enumerate(EPS * 2):
            error, report = run(eps, [seed, attempt])
            if tallies[fit].add(eps, error, report) or not report.converged:
                outcome = (
                    f"error {error:.2g} at eps={eps}, estimate {report.error_estimate:.2g}, by {report.route}"
                )
                print(f"{fit}, problem {seed} ({', '.join(traits)}): {outcome}", file=sys.stderr)
    line(
        "Fit",
        "Problems",
        "Runs",
        "Routes",
        "Silent misses",
        "Warned",
        "Estimate covered",
        "Worst error / eps",
    )
    print("|---|--:|--:|---|--:|--:|--:|--:|")
    for fit, tally in tallies.items():
        counts, routes = (
            tally.counts,
            ", ".join(f"{count} {route}" for route, count in tally.routes.most_common()),
        )
        figures = (counts[name] for name in ("silent", "warned", "covered"))
        line(fit, problems[fit], counts["runs"], routes, *figures, f"{tally.worst:.2f}")
    return max((tally.counts["silent"] / tally.counts["runs"] for tally in tallies.values()), default=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of each named matrix")
    parser.add_argument(
        "--seeds", type=int, default=50, help="for each named matrix and each eps; 0 for none"
    )
    parser.add_argument("--problems", type=int, default=200, help="messy ones, for each fit; 0 for none")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first messy problem")
    parser.add_argument("--messy-rows", type=int, default=200_000)
    parser.add_argument("--only", default="", help="the lines that contain this text, such as ridge or messy")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qiray.AccuracyWarning)  # the tables count them
    if options.seeds:
        named_table(options)
        print()
    if options.problems and (share := messy_table(options)) >= 0.01:
        sys.exit(f"{share:.1%} of one fit's runs missed eps silently")


if __name__ == "__main__":
    main()
