"""What an exported file says about itself, in any format."""

from typing import Any

import jinja2
import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._version import __version__
from bayes_arcokrig.export.fidelity import Fidelity
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs


def lines(runs: Runs, fidelity: Fidelity, points: Array, answers: Array) -> list[str]:
    """Users' names are quoted, with any control character escaped."""
    inputs = zip(runs.inputs.names, ranges(runs), strict=True)
    found = [
        f"An emulator of level {runs.levels[-1].name!r}, exported by bayes-arcokrig {__version__}.",
        "It gives the mean and the ends of a 95% interval, which widens away from the runs.",
        *str(fidelity).splitlines(),
        "",
        "Inputs, in order, and their ranges in the runs:",
        *(f"  {i}  {name!r}: {text}" for i, (name, text) in enumerate(inputs)),
        "Outputs, in order:",
        *(f"  {j}  {runs.mention(j)}" for j in range(len(runs.outputs))),
        "",
        "Test points, each with the mean, the lower end and the upper end of the first outputs.",
        "Rounding may move those by up to 1% of the interval's width.",
    ]
    for point, own in zip(points.tolist(), answers.transpose(1, 2, 0).tolist(), strict=True):
        found.append(f"  x = {', '.join(map(repr, point))}")
        for name, three in zip(runs.outputs[:MANY_OUTPUTS], own, strict=False):
            found.append(f"    {name!r}: {', '.join(f'{value:.12g}' for value in three)}")
    return found


def ranges(runs: Runs, *, codes: bool = True) -> list[str]:
    """Each input's. With `codes`, a label comes with the number that stands for it."""
    inputs = runs.inputs
    found = [f"{low:.15g} to {high:.15g}" for low, high in shown_bounds(inputs)]
    for i in inputs.ignored:
        found[i] += ", and ignored"
    for i, blank in inputs.blanks.items():
        found[i] += f", and ignored for {', '.join(map(repr, blank.labels))}"
    for i, labels in inputs.labels.items():
        known = enumerate(labels[: inputs.count(i)])
        found[i] = ", ".join(f"{k} for {label!r}" if codes else str(label) for k, label in known)
    return found


def shown_bounds(inputs: Inputs) -> Array:
    """The runs' box, rounded outward to a few digits of each input's span or of its low end."""
    low, high = inputs.bounds.T
    size = np.where(low > 0, np.minimum(low, high - low), high - low)
    unit = 10 ** np.floor(np.log10(np.where(size > 0, size, np.abs(low) + (low == 0))) - 3)
    return np.transpose([np.floor(low / unit + 1e-6), np.ceil(high / unit - 1e-6)] * unit)


def variable_names(runs: Runs) -> list[str]:
    """Of the inputs, the means, the lower ends and the upper ends. Printable and distinct."""
    ends = [f"{name}_{end}" for end in ("lower", "upper") for name in runs.outputs]
    found: dict[str, None] = {}
    for given in [*runs.inputs.names, *runs.outputs, *ends]:
        name = "".join(each if each.isprintable() else " " for each in given) or "_"
        while name in found:
            name += "_"
        found[name] = None
    return [*found]


def rendered(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__.rpartition(".")[0]),
        autoescape=jinja2.select_autoescape(["xml"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(template).render(**context)
