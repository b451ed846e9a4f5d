"""The six tables of Ma (2020), with this package's scores beside the published ones.

    python examples/paper_tables.py [--data DIR] [--out out/paper]

DIR holds borehole_low.csv, borehole_high.csv, borehole_test.csv and fluidized_bed.csv. Without it
only the borehole is run, on a smaller design, to which the published scores do not apply.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bayes_arcokrig as bac
from bayes_arcokrig import plots
from bayes_arcokrig.examples import EXAMPLES

Runs = tuple[pd.DataFrame, pd.Series]

KERNELS = {"power_exponential": "Power-exponential", "matern52": "Matérn-5/2"}
PRIORS = {
    "reference": "Reference",
    "jeffreys1": "Jeffreys 1",
    "jeffreys2": "Jeffreys 2",
    "jointly_robust": "Jointly robust",
    "flat": "Plug-in",
}
# RMSE, coverage and length. The paper has one Jeffreys row, which is put beside Jeffreys 1.
PUBLISHED_PRIORS = ["reference", "jeffreys1", "jointly_robust", "flat"]
PUBLISHED = {
    "Borehole": [
        [(0.799, 1, 6.028), (0.838, 1, 6.179), (1.000, 1, 11.61), (2.587, 1, 19.68)],
        [(0.463, 0.85, 1.353), (0.466, 0.85, 1.359), (0.379, 0.95, 1.436), (1.940, 1, 17.85)],
    ],
    "Fluidized bed, two levels": [
        [(0.551, 0.88, 2.239), (0.542, 0.88, 2.236), (0.530, 0.88, 2.309), (1.968, 0.88, 6.028)],
        [(0.513, 0.88, 2.357), (0.563, 0.88, 1.944), (0.524, 0.88, 2.214), (2.219, 0.88, 7.315)],
    ],
    "Fluidized bed, three levels": [
        [(0.945, 1, 7.857), (1.086, 1, 7.645), (0.874, 1, 5.620), (8.844, 0.72, 19.04)],
        [(1.309, 1, 6.591), (1.222, 1, 6.611), (0.831, 1, 5.892), (8.439, 0.78, 13.42)],
    ],
}
MARKS = {"near singular": "†", "did not converge": "‡"}
LEGEND = """\
Each cell is RMSE / coverage / mean length of the 95% intervals, on held-out runs.
† marks a warning that R is near singular, ‡ one that the sampler did not converge, § any other."""


@dataclass(frozen=True)
class Case:
    name: str
    levels: list[Runs]
    test: Runs
    a0: float | None = None  # of the jointly robust prior
    effort: int = 8  # of the search for the mode; with less, the borehole's highest can be missed


def borehole(name: str, *tables: pd.DataFrame, effort: int = Case.effort) -> Case:
    *levels, test = [(table.drop(columns="flow"), table["flow"]) for table in tables]
    return Case(name, levels, test, a0=0.2, effort=effort)


def fluidized_bed(name: str, table: pd.DataFrame, **rows: list[int]) -> Case:
    """`rows` has the runs of each output column. The other experiments are held out."""
    x = table[["Hr", "Tr", "Ta", "Rf", "Pa", "Vf"]]
    levels = [(x.loc[runs], table.loc[runs, column]) for column, runs in rows.items()]
    return Case(name, levels, (x.drop(rows["Texp"]), table["Texp"].drop(rows["Texp"])))


def cases(data: Path | None) -> list[Case]:
    if data is None:
        low, high, new = EXAMPLES["borehole"]().values()
        return [borehole("Borehole, 24 and 16 runs", low[:24], high[:16], new, effort=1)]
    tables = [pd.read_csv(data / f"borehole_{part}.csv") for part in ("low", "high", "test")]
    bed = pd.read_csv(data / "fluidized_bed.csv", index_col="run")
    every = list(bed.index)
    middle = [run for run in every if run not in (4, 15, 17, 21, 23, 25, 26, 28)]
    twenty = [*range(1, 6), 10, 11, *range(13, 22), 24, 25, 26, 28]
    ten = [1, 3, 8, 10, 12, 14, 18, 19, 20, 27]
    return [
        borehole("Borehole", *tables),
        fluidized_bed("Fluidized bed, two levels", bed, T2=every, Texp=twenty),
        fluidized_bed("Fluidized bed, three levels", bed, T1=every, T2=middle, Texp=ten),
    ]


def cell(rmse: float, coverage: float, length: float) -> str:
    return f"{rmse:.3f} / {coverage:.2f} / {length:.2f}"


def evaluate(fit: Callable[..., bac.Fit], test: Runs) -> tuple[str, bac.Prediction]:
    """A fit's cell, with a mark for each kind of warning, and its prediction."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prediction = fit(seed=0).predict(test[0])
        score = bac.score(prediction, test[1])
    marks = set()
    for warning in caught:
        known = [mark for words, mark in MARKS.items() if words in str(warning.message)]
        marks.update(known or "§")
        if not known:
            warnings.warn(warning.message, stacklevel=2)
    text = f"{cell(score.rmse, score.coverage, score.length)} {''.join(sorted(marks))}"
    return text.strip(), prediction


def draw(predictions: dict[str, bac.Prediction], truth: pd.Series, path: Path) -> None:
    size = (4 * len(predictions), 4.2)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(predictions), sharey=True)
    for ax, (title, prediction) in zip(axes, predictions.items(), strict=True):
        plots.parity(prediction, truth, ax=ax).set_title(title)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def table_lines(case: Case, picture: Path | None) -> Iterator[str]:
    """The lines of a case's Markdown table. With `picture`, it also draws the predictions."""
    default, default_prediction = evaluate(partial(bac.fit, case.levels), case.test)
    modes = {}
    yield f"\n### {case.name}\n"
    yield "| Kernel | Prior | Paper | Mode | Sampled |\n|---|---|---|---|---|"
    for k, (kernel, title) in enumerate(KERNELS.items()):
        known = case.name in PUBLISHED
        paper = dict(zip(PUBLISHED_PRIORS, PUBLISHED[case.name][k], strict=True)) if known else {}
        for name, label in PRIORS.items():
            prior = bac.JointlyRobust(a0=case.a0) if name == "jointly_robust" else name
            model = bac.Cokriging(case.levels, kernel=kernel, prior=prior, nugget=False)
            optimize = partial(model.optimize, effort=case.effort)
            mode, modes[kernel, name] = evaluate(optimize, case.test)
            sampled = "improper" if name == "flat" else evaluate(model.sample, case.test)[0]
            published = cell(*paper[name]) if name in paper else ""
            yield f"| {title} | {label} | {published} | {mode} | {sampled} |"
    yield f"| Default model | | | | {default} |"
    if picture:
        shown = {
            "Reference prior, at the mode": modes["power_exponential", "reference"],
            "Plug-in": modes["power_exponential", "flat"],
            "Default model": default_prediction,
        }
        draw(shown, case.test[1], picture)


def main() -> None:
    parser = argparse.ArgumentParser(description="Recompute the tables of Ma (2020).")
    parser.add_argument("--data", type=Path, help="the folder of the paper's four CSV files")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="for the results")
    args = parser.parse_args()
    try:
        chosen = cases(args.data)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing. Leave out --data to run without it.")
    args.out.mkdir(parents=True, exist_ok=True)

    lines = [LEGEND]
    print(LEGEND)
    for case in chosen:
        for line in table_lines(case, args.out / "borehole.png" if case is chosen[0] else None):
            lines.append(line)
            print(line, flush=True)
    (args.out / "tables.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"\nThe tables and the borehole's picture are in {args.out}.")


if __name__ == "__main__":
    main()
