"""A study's record on disk: a file of JSON lines that only grows. docs/files.md has its format."""

import hashlib
import io
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from threading import Condition
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from scipy.spatial.distance import cdist

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.runs.pairs import MeshPair
from bayes_arcokrig.study.outcomes import Outcome

FORMAT, VERSION, FILE = "bayes-arcokrig study", 1, "ledger.jsonl"
NO_OUTCOME = Outcome()
_FAILURES_IN_A_ROW = (5, 3)  # that stop a study: at the lowest level, and at any other


@dataclass(eq=False)
class Run:
    number: int | None  # None for a run that the user brought
    level: str
    inputs: dict[str, Any]
    cost: float = 0.0
    outcome: Outcome = NO_OUTCOME

    @property
    def is_made(self) -> bool:
        return self.outcome is not NO_OUTCOME

    @property
    def point(self) -> frozenset[tuple[str, Any]]:
        return frozenset(self.inputs.items())


class Ledger:
    """The state that the events add up to. Threads hold `changed` to read it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.changed = folder, Condition()
        self.setup: dict[str, Any] = {}
        self.given: list[Run] = []
        self._as_given: list[dict[str, Any]] = []
        self.planned: dict[int, Run] = {}  # all that were ever planned, by number
        self.open: dict[int, Run] = {}  # those of them that are waiting or under way
        self.answers: list[dict[str, Any]] = []
        self.standing: dict[str, Any] = {}  # the last answer, if fit.nc is still its fit
        self.stops: Counter[str] = Counter()  # by level, since it last gave a result
        self.spent = 0.0

    @property
    def made(self) -> list[Run]:
        with self.changed:
            return [*self.given, *(run for run in self.planned.values() if run.is_made)]

    def folder_of(self, run: Run) -> Path:
        return self.folder / "runs" / f"{run.number:04d}"

    def record(self, event: str, **fields: Any) -> None:
        """Put an event on the disk, and only then into effect."""
        line, path = json.dumps({"event": event} | fields), self.folder / FILE
        with self.changed, path.open("ab", buffering=0) as stream:
            size, rest = stream.tell(), f"{line}\n".encode()
            try:
                while rest:
                    rest = rest[stream.write(rest) :]
                os.fsync(stream.fileno())
            except OSError as error:
                stream.truncate(size)
                raise OSError(error.errno, error.strerror, str(path)) from None
            self._apply(json.loads(line))
            self.changed.notify_all()

    def set_up(self, setup: Mapping[str, Any], given: list[dict[str, Any]] | None) -> None:
        setup = json.loads(json.dumps({"format": FORMAT, "version": VERSION, **setup}))
        if self.planned and (self.given or any(not run.outcome.failure for run in self.made)):
            _check_same(self, setup)
        for level, old in self.setup.get("levels", {}).items():
            results = (run.outcome.result for run in self.made if run.level == level)
            is_barren = not self.open and all(each is None for each in results)
            if old != setup["levels"].get(level) or self.is_failing(level) or is_barren:
                self.reopen(level)
        # The inputs' order counts too, as fit.nc has it.
        if json.dumps({"event": "setup"} | setup) != json.dumps(self.setup):
            self.record("setup", **setup)
        given = given and [each | {"result": self._stored(each["result"])} for each in given]
        if given is not None and given != self._as_given:
            self.record("given", runs=given)

    def is_failing(self, level: str) -> bool:
        """Whether so many of its latest runs failed in a row that the set-up must be at fault.

        They count in their planned order, as failures tend to come back first.
        """
        tail, is_proven = self._since_last_result(level)
        streaks = [list(own) for made, own in groupby(tail, lambda v: v.is_made) if made]
        # Dear runs get less patience. It grows with each stop, in case the failures are real.
        is_lowest = level == next(iter(self.setup["levels"]))
        patience = _FAILURES_IN_A_ROW[not is_lowest] * (1 + is_proven + self.stops[level])
        if len(streak := max(streaks, key=len, default=[])) < patience or not is_proven:
            return len(streak) >= patience
        # A failure whose nearest earlier run failed too is no sign of a new fault.
        before = [v for v in self.made if v.level == level][: -sum(map(len, streaks))]
        x = pd.get_dummies(pd.DataFrame([v.inputs for v in before + streak])).rank().to_numpy()
        nearest = cdist(x[len(before) :], x[: len(before)]).argmin(axis=1)
        return sum(not before[k].outcome.failure for k in nearest) >= patience

    def latest_failures(self, level: str) -> list[Run]:
        return [run for run in self._since_last_result(level)[0] if run.is_made]

    def drop(self, runs: Sequence[Run]) -> None:
        if runs:
            self.record("dropped", runs=[run.number for run in runs])

    def reopen(self, level: str) -> None:
        if failed := self.latest_failures(level):
            self.record("reopened", level=level, runs=[run.number for run in failed])

    def _since_last_result(self, level: str) -> tuple[list[Run], bool]:
        """The level's runs after the last that gave one, and whether any did."""
        tail: list[Run] = []
        for run in reversed(self.planned.values()):
            if run.level == level and run.outcome.result is not None:
                return tail[::-1], True
            if run.level == level and (run.is_made or run.number in self.open):
                tail.append(run)
        return tail[::-1], False

    def record_outcome(self, run: Run, outcome: Outcome) -> None:
        result = self._stored(outcome.result)
        self.record("made", run=run.number, **outcome._replace(result=result)._asdict())

    def _stored(self, result: Any) -> Any:
        """Positions and values go to a file of their own, whose name stands for them."""
        if not isinstance(result, tuple):
            return result
        arrays = {"positions": np.asarray(result[0], float), "values": np.asarray(result[1], float)}
        arrays["axis"] = np.array(str(getattr(result[0], "name", None) or ""))
        arrays |= {f"cells_{kind}": own for kind, own in getattr(result, "cells", {}).items()}
        digest = hashlib.sha256(b"".join(each.tobytes() for each in arrays.values())).hexdigest()
        if not (path := self.folder / "arrays" / f"{digest[:24]}.npz").exists():
            np.savez(archive := io.BytesIO(), **arrays)  # type: ignore[arg-type]
            path.parent.mkdir(exist_ok=True)
            write_files({path: archive.getvalue()})
        return f"arrays/{path.name}"

    def _apply(self, event: dict[str, Any]) -> None:
        if event["event"] in ("setup", "given", "fitting"):
            self.standing = {}
        match event["event"]:
            case "setup":
                if self.planned and _problem(event) != _problem(self.setup):  # none had a result
                    self.planned, self.open, self.stops, self.spent = {}, {}, Counter(), 0.0
                for run in self.open.values():
                    run.cost = event["levels"][run.level]["cost"]
                self.setup = event
            case "given":
                self._as_given = event["runs"]
                self.given = [
                    Run(None, v["level"], v["inputs"], 0.0, Outcome(self._result(v), v["failure"]))
                    for v in event["runs"]
                ]
            case "planned":
                for each in event["runs"]:
                    run = Run(each["run"], each["level"], each["inputs"], each["cost"])
                    self.planned[each["run"]] = self.open[each["run"]] = run
            case "made":
                result, run = self._result(event), self.open.pop(event["run"])
                run.outcome = Outcome(result, event["failure"], event["log"], event["seconds"])
                self.spent += run.cost
                self.stops[run.level] *= bool(event["failure"])
            case "dropped":
                for number in event["runs"]:
                    del self.open[number]
            case "reopened":
                self.stops[event["level"]] += 1
                runs = {number: self.planned[number] for number in event["runs"]}
                for run in runs.values():
                    run.outcome, self.spent = NO_OUTCOME, self.spent - run.cost
                self.open = runs | self.open
            case "answer":
                self.answers.append(event)
                self.standing = event

    def _result(self, event: Mapping[str, Any]) -> Any:
        if not isinstance(event["result"], str):
            return event["result"]
        with np.load(self.folder / event["result"]) as archive:
            positions, axis = archive["positions"], archive["axis"].item()
            pair = MeshPair(
                (pd.Series(positions, name=axis) if axis else positions, archive["values"])
            )
            pair.cells = {k.removeprefix("cells_"): archive[k] for k in archive if "cells_" in k}
        return pair

    def read(self) -> None:
        path = self.folder / FILE
        *lines, torn = (data := path.read_bytes()).split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                self._apply(json.loads(line))
                is_newer = self.setup["version"] > VERSION
            except (ValueError, KeyError, TypeError) as error:
                raise DataError(
                    f"{path} is damaged at line {number} ({error!r}), and was left as it is. "
                    "Restore it, or start in a new folder from the runs in runs.csv."
                ) from None
            if is_newer:
                raise DataError(f"{path} has a newer format than {VERSION}. Upgrade the package.")
        if torn:  # an event that was being written, and so never took effect
            os.truncate(path, len(data) - len(torn))


@contextmanager
def opened(folder: Path) -> Iterator[Ledger]:
    """The folder's ledger, for this study alone."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
        except Timeout:
            raise DataError(
                f"Another study is running in {folder}. Wait for it, or choose another folder."
            ) from None
        ledger = Ledger(folder)
        if (folder / FILE).exists():
            ledger.read()
        for name in [] if ledger.setup else ["runs.csv", "fit.nc", "report.html", "runs"]:
            if (folder / name).exists():
                raise DataError(
                    f"{folder} holds no study, and one would overwrite its {name}. Move that "
                    "away, or choose another folder."
                )
        yield ledger


def _problem(setup: Mapping[str, Any], levels: Iterable[str] = ()) -> dict[str, Any]:
    """What results depend on, with the codes and costs of these levels."""
    found = {f"the input {name!r}": each for name, each in setup["inputs"].items()}
    for name in sorted(levels):
        found |= {f"{key!r} of level {name!r}": v for key, v in setup["levels"][name].items()}
    return {"the levels": list(setup["levels"])} | found


def _check_same(ledger: Ledger, setup: Mapping[str, Any]) -> None:
    """Refuse to mix runs of different problems. A code may change until it has given a result."""
    proven = {run.level for run in ledger.made if run.number and not run.outcome.failure}
    was, now = (_problem(each, proven & setup["levels"].keys()) for each in (ledger.setup, setup))
    pairs = {what: (was.get(what), now.get(what)) for what in was | now}
    if found := [f"{what}: was {a}, now {b}" for what, (a, b) in pairs.items() if a != b]:
        raise DataError(
            f"The study in {ledger.folder} was set up differently, in {'; and in '.join(found)}. "
            "Change that back, or choose another folder, where it can start from the old runs.csv."
        )
