"""TOML configs: which tables to read, which model to fit and how."""

import json
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bayes_arcokrig._support.advice import TRANSFORMS
from bayes_arcokrig.covariance import kernels
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.io.option_values import BY_OUTPUT, from_plain
from bayes_arcokrig.io.tables.decoding import decode
from bayes_arcokrig.io.tables.reading import check_layout
from bayes_arcokrig.posterior import bases, priors
from bayes_arcokrig.posterior.solver_kinds import SOLVERS
from bayes_arcokrig.runs.intake import ON_FAILURE
from bayes_arcokrig.sampling.run import Settings


@dataclass(frozen=True)
class Config:
    """One job. `data`, `model` and `fit` are keywords of `read_levels`, `Cokriging` and its
    `method`."""

    out: Path
    data: dict[str, Any]
    model: dict[str, Any] = field(default_factory=dict)
    method: str = "sample"
    fit: dict[str, Any] = field(default_factory=dict)
    workers: int = 1
    report: bool = True


class _Rule(NamedTuple):
    """What a key's value must be."""

    wording: str
    accepts: Callable[[Any], bool]  # it may also raise a ValueError that says more


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _list_of(accepts: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(accepts, value))


def _is_among(value: Any, *known: str) -> bool:
    if isinstance(value, str) and value not in known:
        if re.fullmatch(r"-?[\d.]+", value):
            return False  # a number in quotes is of the wrong type, not a misspelt name
        raise ValueError(f"{value!r} is unknown. {choices(value, known)}")
    return isinstance(value, str)


def _is_table(value: Any, **keys: Callable[[Any], bool]) -> bool:
    """Whether it is an inline table of these keys. Building its object checks the values."""
    return (
        isinstance(value, dict)
        and all(_is_among(key, *keys) and keys[key](value[key]) for key in value)
        and bool(value and from_plain(value))
    )


def _is_kernel(value: Any) -> bool:
    if isinstance(value, str):
        return value == "auto" or bool(kernels.as_kernel(value))
    return _is_table(value, candidates=lambda names: _list_of(_is_text, names))


def _is_prior(value: Any) -> bool:
    return _is_among(value, *priors.NAMED) or _is_table(value, a0=_is_number, b0=_is_number)


def _one_of(*known: str) -> _Rule:
    return _Rule(" or ".join(map(json.dumps, known)), lambda v: _is_among(v, *known))


def _whole(least: int) -> _Rule:
    return _Rule(f"a whole number of at least {least}", lambda v: type(v) is int and v >= least)


def _or_list(kind: _Rule, of: str = "with one per level") -> _Rule:
    return _Rule(
        f"{kind.wording}, or a list {of}", lambda v: _list_of(kind.accepts, v) or kind.accepts(v)
    )


def _or_table(kind: _Rule) -> _Rule:
    return _Rule(
        f"{kind.wording}, or a table of those by output, as in {{ lift = ... }}",
        lambda v: all(map(kind.accepts, v.values() if isinstance(v, dict) else [v])),
    )


_TEXT = _Rule("text in quotes", _is_text)
_NAMES = _or_list(_TEXT, 'such as ["a", "b"]')
_YES_OR_NO = _Rule("true or false", lambda v: isinstance(v, bool))
_SWITCH = _Rule('true, false or "auto"', lambda v: isinstance(v, bool) or v == "auto")
_BASIS = _one_of(*bases.DEGREES)
_METHODS = {
    "sample": ("seed", "chains", "target_ess", "max_evaluations", "progress", "workers"),
    "optimize": ("seed", "effort", "workers"),
    "condition": ("phi",),
}
# Both the tables and the model need these, so they may stand under either heading.
_OF_THE_RUNS = {"categorical": _NAMES, "failed": _one_of(*ON_FAILURE)}
# By table. The nameless one is the top of the file.
KEYS: dict[str, dict[str, _Rule]] = {
    "": {"out": _TEXT, "report": _YES_OR_NO},
    "data": {
        **dict.fromkeys(["files", "target", "inputs", "names", "sheet", "noise", "along"], _NAMES),
        "levels": _or_list(
            _Rule("text in quotes, or a number", lambda v: _is_text(v) or _is_number(v)),
            'such as ["a", "b"]',
        ),
        "level_column": _TEXT,
        "field": _TEXT,
        "encoding": _TEXT,
        "decimal": _Rule('"." or ","', lambda v: v in (".", ",")),
        **_OF_THE_RUNS,
    },
    "model": {
        "kernel": _or_list(_Rule("a kernel's name or { candidates = [...] }", _is_kernel)),
        "prior": _or_list(_Rule("a prior's name or { a0 = ..., b0 = ... }", _is_prior)),
        "trend": _or_list(_BASIS),
        "scale": _or_list(
            _Rule(f"a number, {_BASIS.wording}", lambda v: _is_number(v) or _BASIS.accepts(v))
        ),
        "nugget": _or_list(_SWITCH),
        "share_ranges": _SWITCH,
        "transform": _or_table(_one_of(*TRANSFORMS)),
        "limits": _or_table(
            _Rule(
                "two numbers, such as [0, 1] or [0, inf]",
                lambda v: _list_of(_is_number, v) and len(v) == 2,
            )
        ),
        "log_inputs": _Rule(
            '"auto", or a list of inputs such as ["a", "b"] or []',
            lambda v: v == [] or _NAMES.accepts(v),
        ),
        "extensions": _SWITCH,
        "along": _or_list(
            _Rule("false, or a list of numbers", lambda v: v is False or _list_of(_is_number, v))
        ),
        "solver": _or_list(_one_of(*SOLVERS)),
        **_OF_THE_RUNS,
    },
    "fit": {
        "method": _one_of(*_METHODS),
        "seed": _whole(0),
        "chains": _whole(2),
        "target_ess": _Rule("a number", lambda v: _is_number(v) and bool(Settings(target_ess=v))),
        "max_evaluations": _whole(1),
        "progress": _YES_OR_NO,
        "workers": _whole(1),
        "effort": _whole(1),
        "phi": _Rule(
            "a list of ranges for each level, such as [[0.5, 2.0], [1.0, 3.0]]",
            lambda v: _list_of(lambda row: _list_of(_is_number, row), v),
        ),
    },
}


def read_config(path: Path) -> Config:
    """Read and check a config. Its paths are relative to its own folder."""
    top = _parse(path)
    try:
        return _checked(path, top)
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None


def _checked(path: Path, top: dict[str, Any]) -> Config:
    tables = {name: top.pop(name, {}) for name in KEYS if name}
    for name, table in {"": top, **tables}.items():
        if not isinstance(table, dict):
            raise DataError(f"{name} must be a table, which starts with a line [{name}].")
        for key, value in table.items():
            _check(name, key, value)

    data, model, fit = tables["data"], tables["model"], tables["fit"]
    for key in _OF_THE_RUNS.keys() & model.keys():
        if data.setdefault(key, value := model.pop(key)) != value:
            raise DataError(f"{key} differs between [data] and [model]. Give it once.")
    if "files" not in data:
        raise DataError('[data] needs the tables of runs, as in files = ["low.csv", "high.csv"].')
    check_layout(
        data.get("field") or data.get("target"), *map(data.get, ("levels", "level_column"))
    )
    files = [data["files"]] if isinstance(data["files"], str) else data["files"]
    return Config(
        out=_beside(path, top["out"]) if "out" in top else Path("out", path.stem),
        data=data | {"files": [_beside(path, file) for file in files]},
        model={key: v if key in BY_OUTPUT else from_plain(v) for key, v in model.items()},
        method=_method(fit),
        fit={key: value for key, value in fit.items() if key not in ("method", "workers")},
        workers=fit.get("workers", 1),
        report=top.get("report", True),
    )


def _parse(path: Path) -> dict[str, Any]:
    # TOML is UTF-8, but Windows editors also write byte-order marks, UTF-16 and Windows-1252.
    lines = re.split(r"\r\n?|\n", decode(path, path.read_bytes(), None))
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else lines[-1]
        remedy = 'Write key = value, with text in straight quotes ("a") and numbers as in 0.5'
        if "\\" in line:
            remedy = "Write paths with / instead of \\"
        elif "\xa0" in line:
            remedy = "Replace its no-break space with a plain one"
        elif "overwrite" in str(error) or "twice" in str(error):
            remedy = "Give each key and table once"
        quoted = f" in {line.strip()[:60]!r}" if line.strip() else ""
        raise DataError(f"{path} is not valid TOML: {error}{quoted}. {remedy}.") from None


def _check(table: str, key: str, value: Any) -> None:
    place = f"[{table}] {key}" if table else key
    if key not in KEYS[table]:
        remedy = choices(key.lower(), KEYS[table] if table else [*KEYS[""], *filter(None, KEYS)])
        if homes := [name for name in KEYS if key in KEYS[name]]:
            remedy = f"Move it under [{homes[0]}]." if homes[0] else "Move it to the first line."
        raise DataError(f"{place} is not a known key. {remedy}")
    kind = KEYS[table][key]
    try:
        accepted = kind.accepts(value)
    except ValueError as error:
        raise DataError(f"{place}: {error}") from None
    if not accepted:
        shown = json.dumps(value, default=str, ensure_ascii=False)
        raise DataError(f"{place} must be {kind.wording}, not {shown}.")


def _method(fit: Mapping[str, Any]) -> str:
    method = fit.get("method", "sample")
    for key in fit:
        if key != "method" and key not in _METHODS[method]:
            owner = next(name for name, keys in _METHODS.items() if key in keys)
            raise DataError(
                f'[fit] {key} has no effect with method = "{method}". '
                f'Remove it, or set method = "{owner}".'
            )
    if method == "condition" and "phi" not in fit:
        raise DataError('method = "condition" needs [fit] phi, the ranges of each level.')
    return method


def _beside(config: Path, name: str) -> Path:
    if re.search(r"[\0-\x1f]", name):
        raise DataError(
            f"The path {name!r} has a backslash that TOML took for an escape. "
            "Write paths with / instead of \\."
        )
    return config.parent / Path(name).expanduser()
