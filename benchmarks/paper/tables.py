"""Our optimizers beside the authors' figures, and what each of our changes is worth."""

import dataclasses
from typing import Any

from benchmarks.paper.problems import ALL, BINARY, CONTINUOUS, INTEGER, MIXED, TWISTS
from benchmarks.paper.trials import OPTIMIZERS, Bench, Counts, median, success_rate
from benchmarks.results import geometric_mean
from benchmarks.tables import print_table

# Median evaluations of the authors' code (shiralab/elitist-cmaes-with-margin at 9cd73b0).
AUTHORS = {
    ("(1+1)", 10): [692, 727, 2561, 2704, 723, 1920, 184, 320, 37, 87, 35],
    ("(1+1)", 20): [1393, 1371, 7519, 7592, 1453, 6387, 439, 935, 124, 336, 118],
    ("population", 10): [1940, 1990, 3570, 3580, 1810, 3060],
    ("population", 20): [3852, 4008, 11280, 11352, 3768, 8376],
}
Results = dict[tuple[str, int], Counts]


def _cell(counts: Counts) -> str:
    rate = success_rate(counts)
    return f"{median(counts):,.0f}" + (f" ({rate:.0%})" if rate < 1 else "")


def beside_the_authors(bench: Bench, sizes: list[int]) -> None:
    for method in OPTIMIZERS:
        paper, default = bench(method, ALL, sizes, variant="paper"), bench(method, ALL, sizes)
        columns: dict[str, list[Any]] = {method: [*ALL, "Ratio to the authors", "Worst ratio"]}
        for n in sizes:
            theirs = dict(zip(ALL, AUTHORS.get((method, n), []), strict=False))
            cells = [f"{theirs[name]:,}" if name in theirs else "" for name in ALL]
            columns[f"Authors, N = {n}"] = [*cells, "", ""]
            for label, results in {"paper": paper, "default": default}.items():
                ratios = [median(results[name, n]) / count for name, count in theirs.items()]
                summary = [geometric_mean(ratios), max(ratios)] if ratios else ["", ""]
                columns[f"{label}, {n}"] = [*(_cell(results[name, n]) for name in ALL), *summary]
        print_table(f"{method}: median evaluations", columns, zip(*columns.values(), strict=True))


def _summary(results: Results, reference: Results) -> str:
    """The cost beside the reference, with failures paid for, and the lowest success rate."""
    costs = [
        geometric_mean([median(c) / max(success_rate(c), 1e-9) for c in table.values()])
        for table in (results, reference)
    ]
    least = min(map(success_rate, results.values()))
    return f"{costs[0] / costs[1]:.2f}" + (f" ({least:.0%})" if least < 1 else "")


def ablation(bench: Bench, n: int, quick: bool) -> None:
    rows = []
    for method, kind in OPTIMIZERS.items():
        changes: dict[str, dict[str, Any]] = {"default": {}}
        for field in dataclasses.fields(kind._core.Variant)[: 1 if quick else None]:
            changes[f"without `{field.name}`"] = {"without": field.name}
        if method == "(1+1)" and not quick:
            changes["with α = 1/N"] = {"margin": 1}
            changes |= {f"paper, α = {a}/N": {"variant": "paper", "margin": a} for a in (0.5, 0.1)}
        changes["paper"] = {"variant": "paper"}
        cases = [(MIXED[:1] if quick else MIXED, twist) for twist in TWISTS]
        cases += [(INTEGER, "shuffled"), (BINARY, "shuffled"), (CONTINUOUS, "rotated")]
        for label, options in changes.items():
            cells = [
                _summary(
                    bench(method, names, [n], twist, **options), bench(method, names, [n], twist)
                )
                for names, twist in cases
            ]
            rows.append([f"{method}, {label}", *cells])
    header = ["", "Mixed", "Mixed, shuffled", "Mixed, rotated", "Integer", "Binary", "Continuous"]
    print_table("Evaluations beside the default's", header, rows)
    if quick:
        return
    pair = [
        bench("(1+1)", ["EllipsoidOneMax"], [4 * n], **options)
        for options in ({"without": "fast_diagonal"}, {})
    ]
    print(f"(1+1) without `fast_diagonal`, EllipsoidOneMax, N = {4 * n}: {_summary(*pair)}")


def reliability(bench: Bench, sizes: list[int]) -> None:
    """float32 resolves 1e-7 of a number, so away from zero the ellipsoids cannot reach 1e-10."""
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "default": ("plain", {}),
        "float32": ("plain", {"dtype": "float32"}),
        "diagonal": ("plain", {"covariance": "diagonal"}),
        "float32, diagonal": ("plain", {"dtype": "float32", "covariance": "diagonal"}),
        "float32, shuffled, to 1e-5": ("shuffled", {"dtype": "float32", "target": 1e-5}),
    }
    rows = []
    for label, (twist, options) in cases.items():
        row: list[Any] = [label]
        for method in OPTIMIZERS:
            results = bench(method, MIXED, sizes, twist, **options).values()
            row += [
                f"{min(map(success_rate, results)):.0%}",
                geometric_mean([*map(median, results)]),
            ]
        rows.append(row)
    header = [
        "",
        "(1+1): lowest success",
        "evaluations",
        "Population: lowest success",
        "evaluations",
    ]
    print_table("The six mixed problems", header, rows)
