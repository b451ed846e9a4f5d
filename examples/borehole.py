"""From runs of two codes to credible intervals for the expensive one.

    python examples/borehole.py [--out out/borehole]

The borehole function gives the flow of water between two aquifers from eight inputs. Here 80 runs
of a crude version and 30 of the accurate one predict the accurate one at 100 new inputs.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import bayes_arcokrig as bac
from bayes_arcokrig.examples import borehole

BOUNDS = {
    "rw": (0.05, 0.15),  # radius of the borehole, m
    "r": (100, 50_000),  # radius of influence, m
    "Tu": (63_070, 115_600),  # transmissivity of the upper aquifer, m²/yr
    "Hu": (990, 1110),  # its head, m
    "Tl": (63.1, 116),  # transmissivity of the lower aquifer, m²/yr
    "Hl": (700, 820),  # its head, m
    "L": (1120, 1680),  # length of the borehole, m
    "Kw": (9855, 12_045),  # its hydraulic conductivity, m/yr
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Emulate the borehole function at two levels.")
    parser.add_argument("--out", type=Path, default=Path("out/borehole"), help="for the results")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    x_low, x_high = bac.nested_design(BOUNDS, [80, 30], seed=0)
    levels = {
        "low": (x_low, borehole(x_low, accurate=False).rename("flow")),
        "high": (x_high, borehole(x_high, accurate=True).rename("flow")),
    }
    fit = bac.fit(levels, seed=0)
    print(fit)

    # ArviZ draws these. For its other plots, pass it fit.to_arviz().
    for kind, figure in bac.plots.diagnostics(fit).items():
        figure.savefig(out / f"{kind}.png", dpi=100)

    [x_new] = bac.nested_design(BOUNDS, [100], seed=1)
    prediction, truth = fit.predict(x_new), borehole(x_new, accurate=True)
    prediction.to_frame().assign(truth=truth).to_csv(out / "predictions.csv", index=False)

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    bac.plots.parity(prediction, truth, ax=left).set_title("Held-out runs")
    # The intervals are too short to see on the left, so show them again less the truth.
    lower, upper = prediction.interval(0.95)
    right.vlines(truth, lower - truth, upper - truth, linewidth=1, alpha=0.6)
    right.plot(truth, prediction.mean - truth, "o", markersize=3)
    right.axhline(0, color="0.5", linewidth=0.8)
    right.set(xlabel="true flow", ylabel="predicted − true", title="Errors and 95% intervals")
    plt.savefig(out / "predictions.png", dpi=120)
    plt.close("all")

    score = bac.score(prediction, truth)
    print(f"\nAt {len(x_new)} new inputs the RMSE is {score.rmse:.3f} m³/yr.")
    print(f"The 95% intervals hold {score.coverage:.0%}, with mean length {score.length:.2f}.")
    print(f"The predictions and the pictures are in {out}.")


if __name__ == "__main__":
    main()
