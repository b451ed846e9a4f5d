"""Which outputs an analysis is about."""

from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import lightened
from bayes_arcokrig.predictive.emulator import Emulator


def chosen_outputs(
    fitted: FitState, output: Any, draws: int | None = None
) -> list[tuple[Emulator, Index]]:
    """The emulators that hold `output`, and its places there. It is a name or an index, a list of
    those, or None for all. With `draws`, the emulators are `lightened`."""
    runs, found = fitted.runs, []
    wanted = set(runs.outputs)
    if output is not None:
        given = output if isinstance(output, list) and output else [output]
        wanted = {runs.outputs[runs.output_index(each)] for each in given}
    for emulator in fitted.emulators:
        if places := [j for j, name in enumerate(emulator.runs.outputs) if name in wanted]:
            found.append((lightened(emulator, draws) if draws else emulator, np.array(places)))
    return found


def each_output(
    fitted: FitState, outputs: list[int], draws: int | None = None
) -> list[tuple[Emulator, Index]]:
    """As `chosen_outputs`, with an entry for each output in the given order."""
    by_name = {
        emulator.runs.outputs[j]: (emulator, np.array([j]))
        for emulator, places in chosen_outputs(fitted, outputs, draws)
        for j in places
    }
    return [by_name[fitted.runs.outputs[j]] for j in outputs]
