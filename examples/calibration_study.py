"""How often each conflict test rejects when the model is true, when one group is shifted, and when five are.

Every replicate simulates new effects and data, fits the model under the default priors, and calls
``results.conflict``. The script prints Markdown tables. With ``--output`` it also draws ``power.png``,
which needs matplotlib.

    python examples/calibration_study.py --output docs/images
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy import special

from lgmformula import LGM, LGMWarning

# "auto" takes one of the others for each group, so only its level is measured.
PLAIN = ["calibrated", "split", "sampled"]
METHODS = [*PLAIN, "auto"]
STEPS = (1, 2, 3, 4)
# The study of masking: the groups, how many are shifted together, and by how many of their sds.
GROUPS, ODD, SHIFT = 25, 5, 6


def layout(**sizes: int) -> pd.DataFrame:
    """One row for each combination of the factors."""
    return pd.DataFrame(np.indices(tuple(sizes.values())).reshape(len(sizes), -1).T, columns=list(sizes))


@cache
def lattice(side: int = 6) -> pd.DataFrame:
    cells = layout(row=side, column=side).to_numpy()
    return pd.DataFrame((np.abs(cells[:, None] - cells).sum(axis=2) == 1).astype(float))


def spatial_effects(rng: Generator) -> np.ndarray:
    """A Besag field that sums to zero, with a typical variance of one."""
    adjacency = lattice().to_numpy()
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    # The symmetric root is unique, so a seed gives the same map whichever LAPACK is used.
    root = vectors[:, 1:] / np.sqrt(values[1:]) @ vectors[:, 1:].T
    return root @ rng.normal(size=len(root)) / np.exp(np.log(np.sum(root**2, axis=1)).mean() / 2)


def growth(rng: Generator) -> pd.DataFrame:
    data = layout(subject=30, t=5)
    data["t"] -= 2
    effects = rng.normal(size=(30, 2)) @ np.linalg.cholesky([[1, 0.12], [0.12, 0.09]]).T
    level, slope = effects[data.subject].T
    return data.assign(eta=10 + level + (1 + slope) * data.t)


def crossed(rng: Generator) -> pd.DataFrame:
    data = layout(subject=20, item=12)
    return data.assign(eta=10 + rng.normal(0, 0.5, 20)[data.subject] + rng.normal(0, 0.5, 12)[data.item])


def disease_map(rng: Generator) -> pd.DataFrame:
    data = layout(area=36, year=12)
    risk = 0.25 * spatial_effects(rng) + rng.normal(0, 0.1, 36)
    expected = np.exp(rng.uniform(np.log(5), np.log(50), 36))
    return data.assign(eta=0.02 * (data.year - 5.5) + risk[data.area], expected=expected[data.area])


def rare_counts(rng: Generator) -> pd.DataFrame:
    data = layout(area=40, year=5)
    eta = 0.05 * (data.year - 2) + rng.normal(0, 0.4, 40)[data.area]
    return data.assign(eta=eta, expected=rng.uniform(0.5, 1.5, len(data)))


def clusters(rng: Generator) -> pd.DataFrame:
    data = layout(cluster=40, member=10).assign(x=rng.normal(size=400))
    return data.assign(eta=-0.5 + 0.5 * data.x + rng.normal(0, 0.8, 40)[data.cluster])


@dataclass(frozen=True)
class Design:
    """``simulate`` gives the rows and their linear predictor ``eta``. Conflicts are multiples of ``step``."""

    title: str
    simulate: Callable[[Generator], pd.DataFrame]
    formula: str
    by: str
    step: float
    options: dict[str, Any] = field(default_factory=dict)
    null: int = 4000

    def respond(self, data: pd.DataFrame, rng: Generator) -> np.ndarray:
        match self.options.get("family"):
            case "poisson":
                return rng.poisson(data.expected * np.exp(data.eta))
            case "binomial":
                return rng.binomial(1, special.expit(data.eta))
        return rng.normal(data.eta, 0.5)


POISSON = {"family": "poisson", "exposure": "expected"}
BYM = 'y ~ year + f(area, model="bym", graph=lattice())'
DESIGNS = {
    "growth": Design("Growth curves", growth, "y ~ t + (1 + t | subject)", "subject", 1),
    "crossed": Design("Crossed effects", crossed, "y ~ (1 | subject) + (1 | item)", "subject", 0.75),
    "areas": Design("Map, by area", disease_map, BYM, "area", 0.25, POISSON),
    "years": Design("Map, by year", disease_map, BYM, "year", 0.05, POISSON, null=2000),
    "rare": Design("Counts near 1", rare_counts, "y ~ year + (1 | area)", "area", 0.5, POISSON),
    "binary": Design(
        "Binary clusters", clusters, "y ~ x + (1 | cluster)", "cluster", 1, {"family": "binomial"}
    ),
}


def replicate(
    name: str, steps: int, number: int, seed: int = 0, methods: Sequence[str] = METHODS
) -> pd.DataFrame:
    """Each method's p-values on one data set: of every group, or of the one that is shifted by ``steps``."""
    design, rng = DESIGNS[name], np.random.default_rng([seed, crc32(name.encode()), steps, number])
    data = design.simulate(rng)
    planted = rng.choice(data[design.by].unique())
    data["eta"] += steps * design.step * (data[design.by] == planted)
    results = LGM(design.formula, data.assign(y=design.respond(data, rng)), **design.options).fit(
        n_jobs=1, progress=False
    )
    options: dict[str, Any] = {"groups": [planted] if steps else None, "seed": int(rng.integers(2**32))}
    with warnings.catch_warnings():
        # How far the p-values can be trusted is what the study measures.
        warnings.filterwarnings("ignore", "This test has little power|The p-values of", LGMWarning)
        frames = {
            method: results.conflict(design.by, method=method, n_jobs=1, progress=False, **options)
            for method in methods
            if method in PLAIN or not steps
        }
    runs = pd.DataFrame({method: frame.p_value for method, frame in frames.items()})
    if "auto" in frames:
        runs["simulated"] = frames["auto"].method != "split"
    return runs.assign(design=name, steps=steps, replicate=number)


def masked(odd: int, number: int, seed: int = 0) -> pd.DataFrame:
    """What each check flags in one data set whose first ``odd`` groups are shifted together."""
    rng, data = np.random.default_rng([seed, odd, number]), layout(group=GROUPS, member=5)
    effects = rng.normal(size=GROUPS) + SHIFT * (np.arange(GROUPS) < odd)
    results = LGM("y ~ (1 | group)", data.assign(y=rng.normal(effects[data.group], 0.5))).fit(
        n_jobs=1, progress=False
    )
    options: dict[str, Any] = {"seed": int(rng.integers(2**32)), "n_jobs": 1, "progress": False}
    rows = []
    for method, unmask in product(("calibrated", "split"), (False, True)):
        flags = results.conflict("group", method=method, unmask=unmask, **options).conflict
        rows.append((method, unmask, odd, flags[:odd].sum(), flags[odd:].sum()))
    return pd.DataFrame(rows, columns=["method", "unmask", "odd", "found", "false"])


def study(name: str, null: int | None, power: int, jobs: int, seed: int, methods: list[str]) -> pd.DataFrame:
    design = DESIGNS[name]
    groups = design.simulate(np.random.default_rng(seed))[design.by].nunique()
    tasks = [(0, number) for number in range(-(-(null or design.null) // groups))]
    tasks += [(steps, number) for steps in STEPS for number in range(power)]
    return run_all(replicate, [(name, *task, seed, methods) for task in tasks], jobs)


def run_all(function: Callable[..., pd.DataFrame], tasks: list[Any], jobs: int) -> pd.DataFrame:
    return pd.concat(Parallel(jobs, backend="multiprocessing")(delayed(function)(*task) for task in tasks))


def markdown(header: list[str], rows: list[list[str]], labels: int) -> str:
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def percentage(shares: pd.Series) -> str:
    return f"{100 * shares.mean():.1f} ± {100 * shares.std() / len(shares) ** 0.5:.1f}"


def rejections(runs: pd.DataFrame, method: str, level: float) -> str:
    """A percentage and its standard error. Data sets are independent, but the groups of one are not."""
    return percentage((runs[method] <= level).groupby(runs.replicate.to_numpy()).mean())


def null_table(runs: pd.DataFrame) -> str:
    cells = [(method, level) for method in PLAIN if method in runs for level in (0.05, 0.01)]
    rows = [
        [DESIGNS[str(name)].title, f"{len(part):,}", *(rejections(part, *cell) for cell in cells)]
        for name, part in runs[runs.steps == 0].groupby("design", sort=False)
    ]
    return markdown(["Design", "p-values", *(f"{method}, {level:.0%}" for method, level in cells)], rows, 1)


def auto_table(runs: pd.DataFrame) -> str:
    rows = [
        [
            DESIGNS[str(name)].title,
            f"{100 * part.simulated.mean():.0f}",
            *(rejections(part, "auto", level) for level in (0.05, 0.01)),
        ]
        for name, part in runs[runs.steps == 0].groupby("design", sort=False)
    ]
    return markdown(["Design", "Groups calibrated, %", "auto, 5%", "auto, 1%"], rows, 1)


def masking_table(runs: pd.DataFrame) -> str:
    runs, rows = runs.assign(share=runs["false"] / (runs["false"] + runs.found).clip(lower=1)), []
    for (method, unmask), part in runs.groupby(["method", "unmask"]):
        some, none = part[part.odd > 0], part[part.odd == 0]
        shares = (some.found == ODD, some.share, none.share)
        rows.append([str(method), str(unmask), *map(percentage, shares), f"{none['false'].mean():.3f}"])
    header = ["All five found", "False discovery rate", "The same, none shifted", "Flags, none shifted"]
    return markdown(["`method`", "`unmask`", *header], rows, 2)


def power_curves(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each design, the percentage rejected at the 5% level, by shift and method."""
    return {
        name: 100 * (part.filter(PLAIN) <= 0.05).groupby(part.steps.to_numpy() * design.step).mean()
        for name, design in DESIGNS.items()
        if len(part := runs[runs.design == name])
    }


def power_table(runs: pd.DataFrame) -> str:
    rows = [
        [
            DESIGNS[name].title,
            ", ".join(f"{shift:g}" for shift in curves.index),
            *(", ".join(f"{rate:.0f}" for rate in curves[method]) for method in curves),
        ]
        for name, curves in power_curves(runs[runs.steps > 0]).items()
    ]
    return markdown(["Design", "Shifts", *runs.filter(PLAIN)], rows, 5)


def draw(runs: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    styles: dict[str, dict[str, Any]] = {
        "calibrated": {"color": "#0072b2", "marker": "o", "ms": 3.5, "zorder": 5},
        "split": {"color": "#d55e00", "marker": "s", "ms": 7, "ls": "--", "mfc": "white", "zorder": 3},
        "sampled": {"color": "#009e73", "marker": "x", "ms": 6, "ls": ":", "zorder": 4},
    }
    designs = power_curves(runs)
    columns, rows = min(len(designs), 3), -(-len(designs) // 3)
    figure = Figure(figsize=(2.4 * max(columns, 2) + 0.5, 2.1 * rows + 0.7), layout="constrained")
    for place, (name, curves) in enumerate(designs.items()):
        ax = figure.add_subplot(rows, columns, place + 1)
        ax.axhline(5, color="0.6", linewidth=0.8, label="5% level")
        for method in curves:
            ax.plot(curves[method], label=method, linewidth=1.3, clip_on=False, **styles[method])
        ax.set_title(f"({'abcdef'[place]}) {DESIGNS[name].title}", loc="left", fontsize=10)
        ax.set_xticks(curves.index, [f"{shift:g}" for shift in curves.index])
        ax.set(ylim=(0, 100), yticks=range(0, 101, 25))
        ax.tick_params(labelsize=9, labelleft=place % columns == 0)
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines["bottom"].set_position(("outward", 4))
    figure.supxlabel("Shift in one group's linear predictor", fontsize=10)
    figure.supylabel("Rejected at the 5% level (%)", fontsize=10)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=200)


def report_designs(args: argparse.Namespace) -> None:
    has_plain = bool(set(PLAIN) & set(args.methods))
    power = args.power if has_plain else 0
    runs = pd.concat(
        study(name, args.null, power, args.jobs, args.seed, args.methods) for name in args.designs
    )
    print("Percentage rejected when the model is true, ± its standard error\n")
    if has_plain:
        print(f"{null_table(runs)}\n")
    if "auto" in args.methods:
        print(f"{auto_table(runs)}\n")
    if power:
        print(f"Percentage of shifted groups rejected at the 5% level\n\n{power_table(runs)}\n")
    missing = (
        runs.filter(PLAIN).isna().sum().sum() + runs[runs.steps == 0].filter(["auto"]).isna().sum().sum()
    )
    print(f"Missing p-values, which count as not rejected: {missing:.0f}\n")
    if args.output and has_plain:
        draw(runs, args.output / "power.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--null", type=int, help="null p-values for each design (default: 4,000; 2,000 for years)"
    )
    parser.add_argument("--power", type=int, default=50, help="data sets for each design and shift")
    parser.add_argument("--masking", type=int, default=200, help="data sets with five shifted, and with none")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--jobs", type=int, default=1, help="processes; the results do not depend on it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="where to write power.png")
    args = parser.parse_args()
    if (args.null is not None and args.null < 1) or min(args.power, args.masking) < 0:
        parser.error("--null must be at least 1, and --power and --masking at least 0")

    if args.designs:
        report_designs(args)
    if args.masking:
        tasks = [(odd, number, args.seed) for odd in (ODD, 0) for number in range(args.masking)]
        table = masking_table(run_all(masked, tasks, args.jobs))
        print(f"With {ODD} of {GROUPS} groups shifted together by {SHIFT} sds, in percent\n\n{table}")


if __name__ == "__main__":
    main()
