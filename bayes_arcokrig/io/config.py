"""TOML configs: which tables to read, which model to fit and how."""

import json
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bayes_arcokrig._support.advice import GOALS, TRANSFORMS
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


def _is_plain(value: Any) -> bool:
    return isinstance(value, str) or _is_number(value)


def _is_pair(value: Any) -> bool:
    return _list_of(_is_number, value) and len(value) == 2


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


def _table_of(accepts: Callable[[Any], bool], example: str) -> _Rule:
    return _Rule(
        f"a table such as {example}", lambda v: type(v) is dict and all(map(accepts, v.values()))
    )


_TEXT = _Rule("text in quotes", _is_text)
_NUMBER = _Rule("a number", _is_number)
_INPUT = _Rule(
    'a range such as [0, 1], labels such as ["a", "b"], a number, or text such as "normal:10,2"',
    lambda v: _is_pair(v) or _list_of(_is_text, v) or _is_plain(v),
)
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
        "limits": _or_table(_Rule("two numbers, such as [0, 1] or [0, inf]", _is_pair)),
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
_STUDY_KEYS: dict[str, dict[str, _Rule]] = {name: KEYS[name] for name in ("", "data", "model")} | {
    "[levels]": {
        "name": _TEXT,
        "cost": _NUMBER,
        "command": _Rule(
            'a list such as ["./solver", "deck.in"]', lambda v: _list_of(_is_plain, v)
        ),
        "templates": _NAMES,
        "outputs": _or_table(_TEXT),
        "result": _TEXT,
        "timeout": _NUMBER,
    },
    "study": {
        **dict.fromkeys(["budget", "above", "below", "confidence"], _NUMBER),
        **dict.fromkeys(["folder", "output", "scheduler"], _TEXT),
        **dict.fromkeys(["integer", "allowed"], _NAMES),
        **dict.fromkeys(["report", "progress"], _YES_OR_NO),
        "goal": _or_table(_one_of(*GOALS)),
        "constraints": _table_of(_is_pair, "{ stress = [-inf, 250] }"),
        "scatter": _table_of(_INPUT.accepts, '{ depth = "normal:0,0.8" }'),
        "sizes": _or_list(_whole(0)),
        "workers": _whole(1),
        "seed": _whole(0),
    },
}


def read_config(path: Path) -> Config:
    """Read and check a config. Its paths are relative to its own folder."""
    return _read(path, _checked)


def read_study(path: Path) -> dict[str, Any]:
    """The keys of [study], with its `inputs`, `levels`, `model`, and the `data` to start from."""
    return _read(path, _checked_study)


def _read(path: Path, checked: Callable[[Path, dict[str, Any]], Any]) -> Any:
    top = _parse(path)
    try:
        return checked(path, top)
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None


def _checked_study(path: Path, top: dict[str, Any]) -> dict[str, Any]:
    inputs, levels = top.pop("inputs", None), top.pop("levels", None)
    if not (inputs and isinstance(inputs, dict) and _list_of(lambda v: type(v) is dict, levels)):
        raise DataError("A study needs [inputs] and [[levels]]. See: bayes-arcokrig example study")
    _check({"inputs": dict.fromkeys(inputs, _INPUT)}, "inputs", inputs)
    for level in levels:
        _check(_STUDY_KEYS, "[levels]", level)
        if missing := [key for key in ("name", "cost", "command") if key not in level]:
            raise DataError(f"Each of the [[levels]] needs a {missing[0]}.")
    if len({level["name"] for level in levels}) < len(levels):
        raise DataError("Each of the [[levels]] needs a name of its own.")
    data, model, study = _tables(_STUDY_KEYS, top, "data", "model", "study")
    out = study.pop("folder", top.get("out"))
    found = {"inputs": inputs, "levels": levels, "data": data and _data(path, data, {})}
    found |= {"folder": _out(path, out), "report": top.get("report", True), "model": _model(model)}
    return found | study


def _checked(path: Path, top: dict[str, Any]) -> Config:
    if "levels" in top and "inputs" in top:
        raise DataError(f"It describes a study. Start it with: bayes-arcokrig study {path}")
    data, model, fit = _tables(KEYS, top, "data", "model", "fit")
    return Config(
        out=_out(path, top.get("out")),
        data=_data(path, data, model),
        model=_model(model),
        method=_method(fit),
        fit={key: value for key, value in fit.items() if key not in ("method", "workers")},
        workers=fit.get("workers", 1),
        report=top.get("report", True),
    )


def _tables(keys: Mapping[str, Any], top: dict[str, Any], *names: str) -> list[dict[str, Any]]:
    """Take these out of the top of the file, and check them and the rest."""
    tables = {name: top.pop(name, {}) for name in names}
    for name, table in {"": top, **tables}.items():
        if not isinstance(table, dict):
            raise DataError(f"{name} must be a table, which starts with a line [{name}].")
        _check(keys, name, table)
    return list(tables.values())


def _out(path: Path, name: str | None) -> Path:
    return _beside(path, name) if name else Path("out", path.stem)


def _model(model: Mapping[str, Any]) -> dict[str, Any]:
    return {key: v if key in BY_OUTPUT else from_plain(v) for key, v in model.items()}


def _data(path: Path, data: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    for key in _OF_THE_RUNS.keys() & model.keys():
        if data.setdefault(key, value := model.pop(key)) != value:
            raise DataError(f"{key} differs between [data] and [model]. Give it once.")
    if "files" not in data:
        raise DataError('[data] needs the tables of runs, as in files = ["low.csv", "high.csv"].')
    check_layout(
        data.get("field") or data.get("target"), *map(data.get, ("levels", "level_column"))
    )
    files = [data["files"]] if isinstance(data["files"], str) else data["files"]
    return data | {"files": [_beside(path, file) for file in files]}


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


def _check(keys: Mapping[str, Mapping[str, _Rule]], table: str, given: Mapping[str, Any]) -> None:
    for key, value in given.items():
        place = f"[{table}] {key}" if table else key
        if key not in keys[table]:
            remedy = choices(
                key.lower(), keys[table] if table else [*keys[""], *filter(None, keys)]
            )
            if homes := [name for name in keys if key in keys[name]]:
                remedy = (
                    f"Move it under [{homes[0]}]." if homes[0] else "Move it to the first line."
                )
            raise DataError(f"{place} is not a known key. {remedy}")
        kind = keys[table][key]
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
