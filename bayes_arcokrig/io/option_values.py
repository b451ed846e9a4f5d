"""A model's options as plain data, in the form that configs and saved fits share.

A name, number or switch stands for itself, and a list has one value per level. The tables are
``{"candidates": [...]}``, ``{"a0": ..., "b0": ...}``, ``{"by_output": [[output, value], ...]}``
and, for a user's object, ``{"own": label}``.
"""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from bayes_arcokrig.covariance.kernels import Candidates, Kernel, as_kernel
from bayes_arcokrig.posterior.priors import JointlyRobust

BY_OUTPUT = ("transform", "limits")  # The options that may map outputs to their own values.


def to_plain(value: Any) -> Any:
    """One option, as JSON can hold it."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Real):
        return float(value) if np.isfinite(float(value)) else None  # an open limit
    if isinstance(value, Mapping):
        return {"by_output": to_plain(list(value.items()))}
    if isinstance(value, list | tuple):
        return [to_plain(each) for each in value]
    if isinstance(value, Candidates):
        return {"candidates": to_plain(value.kernels)}
    if isinstance(value, JointlyRobust):
        return {"a0": to_plain(value.a0), "b0": to_plain(value.b0)}
    if isinstance(value, Kernel):
        return value.name if is_built_in(value) else {"own": value.name}
    return {"own": getattr(value, "__name__", "function")}


def from_plain(value: Any) -> Any:
    """The option that `to_plain` wrote, if it has none of the user's objects."""
    if isinstance(value, list):
        return tuple(map(from_plain, value))
    if isinstance(value, dict) and "by_output" in value:
        return dict(from_plain(value["by_output"]))
    if isinstance(value, dict):
        return Candidates(*value["candidates"]) if "candidates" in value else JointlyRobust(**value)
    return value


def as_python(value: Any) -> str:
    """How a plain option is written in a call to `Cokriging`."""
    if isinstance(value, list):
        return f"[{', '.join(map(as_python, value))}]"
    if not isinstance(value, dict):
        return repr(value)
    if "own" in value:
        return f"your_{value['own']}" if value["own"].isidentifier() else "your_own"
    if "by_output" in value:
        return repr(from_plain(value))
    if "candidates" in value:
        return f"bac.Candidates({', '.join(map(as_python, value['candidates']))})"
    return f"bac.JointlyRobust(a0={value['a0']}, b0={value['b0']})"


def is_built_in(kernel: Kernel) -> bool:
    """Whether the kernel's name is enough to build it again."""
    with suppress(ValueError):
        return type(as_kernel(kernel.name)) is type(kernel)
    return False
