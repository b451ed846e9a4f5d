"""The loop of a study: plan, run, fit and repeat."""

import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np
from tqdm import tqdm

from bayes_arcokrig._support.advice import listed
from bayes_arcokrig._support.progress import is_watched
from bayes_arcokrig.errors import DataError, noting, warn
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.io.tables.writing import as_csv
from bayes_arcokrig.model import Cokriging
from bayes_arcokrig.result import Fit, fitted_of, load, with_warnings
from bayes_arcokrig.runs.intake import oddities
from bayes_arcokrig.study.crew import Crew
from bayes_arcokrig.study.ledger import Ledger, Run
from bayes_arcokrig.study.planner import Planner
from bayes_arcokrig.study.question import Question
from bayes_arcokrig.study.results import Results
from bayes_arcokrig.study.space import Space

_GROWTH = (0.15, 3.0)  # the least and the most that a batch costs, over what was spent before it
_MANY_RUNS = 400  # from about here a fit is slow, so batches of quick runs grow
_SETTLED_AFTER = 3  # sharp answers that agree, each with new runs of the top level
_OVERHEAD = 0.05  # the share of the time that may go on waiting for a plan, or on runs.csv


class Loop:
    def __init__(
        self,
        ledger: Ledger,
        space: Space,
        question: Question,
        budget: float,
        model: Mapping[str, Any],
    ) -> None:
        self._ledger, self._space, self._question = ledger, space, question
        self._budget, self._model = budget, model
        self._planner, self._levels = Planner(ledger, space, budget), list(ledger.setup["levels"])
        self._asked = {"question": question.words, "model": repr(model), "budget": budget}
        self._latest: tuple[list[Run], Fit] | None = None
        self._planning_seconds = 1.0
        self._answered: Fit | None = None
        self._rows_written, self._next_writing = 0, 0.0

    def run(self, crew: Crew, sizes: Sequence[int] | None, progress: bool | None) -> None:
        self._planner.start(sizes)
        with tqdm(
            total=max(self._budget, self._ledger.spent),
            bar_format="Study {bar:20} {n:g} of {total:g} spent [{elapsed}] {desc}",
            disable=not (is_watched() if progress is None else progress),
            leave=False,
            miniters=0,
        ) as bar:

            def watch() -> None:
                bar.desc = "".join(answer["text"] for answer in self._history()[-1:])
                bar.update(min(self._ledger.spent, bar.total) - bar.n)
                if time.monotonic() > self._next_writing:
                    self._write_runs()

            is_urgent = True
            try:
                self._spend(crew, watch)
            except Exception as error:
                if not (is_urgent := crew.is_serial) and crew.running:
                    bar.write(f"Stopping when the runs under way end. {error}", sys.stderr)
                raise
            finally:
                crew.close(at_once=is_urgent)
                self._write_runs()

    def _spend(self, crew: Crew, watch: Callable[[], None]) -> None:
        ledger = self._ledger
        while True:
            if self._is_settled():  # unless the runs under way, or a changed function, say no
                with ledger.changed:
                    ledger.drop([run for run in ledger.open.values() if run not in crew.running])
                crew.wait(1, watch)
                self._answer(self._results())
                if self._is_settled():
                    return
            crew.wait(self._wanted(crew), watch)
            before = len(ledger.open)
            if not (self._planner.can_afford_more and self._plan(crew)):
                if not before:
                    return
                crew.wait(before, watch)  # one more result may free some budget, or allow a fit

    def _wanted(self, crew: Crew) -> int:
        """How many runs to have open. Some wait their turn, if workers would idle during a fit."""
        if crew.is_serial:
            return 1
        seconds = [run.outcome.seconds for run in self._ledger.made if run.number]
        share = self._planning_seconds / (float(np.mean(seconds or [np.inf])) + 1e-3)
        return crew.size + int(crew.size * min(share / _OVERHEAD, 1 + share, 2))

    def _plan(self, crew: Crew) -> bool:
        """Add runs, and say whether there were any to add."""
        start, results = time.monotonic(), self._results()
        results.check()
        if not self._planner.can_fit(results):
            return self._planner.add_until_fit(results, crew.size)
        try:
            fit, (least, most) = self._fit(results), _GROWTH
        except DataError as error:  # a named model may need more runs than the default does
            if not re.search("needs? at least", str(error)):
                raise
            return not self._ledger.open and bool(self._planner.add_even([1] * len(self._levels)))
        # Where runs are quicker than the fits between them, a batch grows until it is not.
        seconds = sum(run.outcome.seconds for run in results.runs) / crew.size
        most = np.clip((len(results.runs) / _MANY_RUNS) ** 2, least, most)
        growth = np.clip((time.monotonic() - start) / max(seconds, 1e-3), least, most)
        if self._question.hinges_on_noise(fit):
            self._planner.add_repeat(results)
        rows = max(self._wanted(crew) - len(self._ledger.open), 1)
        with noting([]):
            has_added = self._planner.add_suggested(
                fit, self._question, rows, growth, fills=growth > least
            )
        self._answer(results)
        if self._sharp_answers():
            self._planner.add_challenge()
        self._planning_seconds = time.monotonic() - start
        return has_added

    def _results(self) -> Results:
        return Results(self._ledger.made, self._levels)

    def _fit(self, results: Results) -> Fit:
        if not (self._latest and self._latest[0] == results.runs):
            self._latest = results.runs, self._saved_fit(results) or self._new_fit(results)
        return self._latest[1]

    def _saved_fit(self, results: Results) -> Fit | None:
        wanted = {"model": self._asked["model"], "runs": len(results.runs)}
        if wanted.items() <= self._ledger.standing.items():
            with suppress(OSError, ValueError):
                return load(self._ledger.folder / "fit.nc")
        return None

    def _new_fit(self, results: Results) -> Fit:
        options = {"categorical": list(self._space.labels), **self._model, "failed": "skip"}
        try:
            with noting([]):
                model = Cokriging(results.as_levels(self._space), **options)
                fit = model.sample(seed=self._ledger.setup["seed"], progress=False)
        except ValueError as error:
            raise DataError(
                f"The runs are safe in {self._ledger.folder}, but their fit failed. {error}"
            ) from error
        self._ledger.record("fitting")
        self._remove_report()
        fit.save(self._ledger.folder / "fit.nc")
        return fit

    def _answer(self, results: Results) -> Fit:
        """Record what the fit of these runs says, and return it."""
        if (fit := self._fit(results)) is not self._answered:
            with noting(notes := list[str]()):
                answer = self._question.answer(fit, any(map(results.failure, results.runs)))
            found = self._asked | answer | {"notes": notes}
            found |= {"runs": len(results.runs), "top_runs": results.finished(self._levels[-1])}
            if not found.items() <= self._ledger.standing.items():
                self._remove_report()
                self._ledger.record("answer", **found, spent=sum(v.cost for v in results.runs))
            self._answered = fit
        return fit

    def _remove_report(self) -> None:
        """An earlier report must not pass for that of what follows."""
        (self._ledger.folder / "report.html").unlink(missing_ok=True)

    def _history(self) -> list[dict[str, Any]]:
        return [v for v in self._ledger.answers if v["question"] == self._asked["question"]]

    def _is_settled(self) -> bool:
        return self._sharp_answers() >= _SETTLED_AFTER

    def _sharp_answers(self) -> int:
        """How many of the latest are sharp and agree, with new runs of the top level between."""
        own = [each for each in self._history() if self._asked.items() <= each.items()]

        def agrees(each: Mapping[str, Any]) -> bool:
            if "value" not in each:
                return False
            return max(each["doubt"], abs(each["value"] - own[-1]["value"])) <= each["tolerance"]

        return len({v["top_runs"] for v in takewhile(agrees, reversed(own))})

    def check(self, run: Run) -> None:
        """Act on a run that has just been recorded, before another can start."""
        ledger, result = self._ledger, run.outcome.result
        if isinstance(result, dict) and len(result) > 1 and not self._latest:
            self._question.check_outputs(list(result))
        if run.outcome.failure and ledger.is_failing(run.level):
            raise self._giving_up(run.level)

    def _giving_up(self, level: str) -> DataError:
        run, *others = self._ledger.latest_failures(level)
        return DataError(
            f"{1 + len(others)} runs of level {level!r} failed in a row, so the study has stopped. "
            "Mend the cause and start it again: they will be repeated, at no cost.\n"
            f"Run {run.number}, at {run.inputs}: {run.outcome.failure}.\n{run.outcome.log}"
        )

    def _write_runs(self) -> bool:
        """Say whether runs.csv is up to date. A spreadsheet that holds it open stops nothing."""
        start, results = time.monotonic(), self._results()
        if self._rows_written != len(results.runs):
            with suppress(OSError):
                table = as_csv(results.table(self._space))
                write_files({self._ledger.folder / "runs.csv": table.encode()})
                self._rows_written = len(results.runs)
        self._next_writing = start + (time.monotonic() - start) / _OVERHEAD
        return self._rows_written == len(results.runs)

    def conclude(self, has_report: bool, is_told: bool) -> Fit:
        ledger, results = self._ledger, self._results()
        for level in self._levels:
            if not results.finished(level) and ledger.latest_failures(level):
                raise self._giving_up(level)
        fit = self._answer(results)
        if not self._write_runs():
            warn(f"{ledger.folder / 'runs.csv'} could not be written. Close it, and start again.")
        if results.left_out:
            warn(f"The fit leaves out {listed(results.left_out)}, which some level does not give.")
        for message in [*oddities(fitted_of(fit).runs.whole), *ledger.standing["notes"]]:
            warn(message)
        why = "The question is settled" if self._is_settled() else "No other run is left to make"
        why = why if self._planner.can_afford_more else "The budget is spent"
        failed = sum(bool(results.failure(run)) for run in results.runs)
        ending = (
            f"{why}: {len(results.runs):,} runs cost {ledger.spent:g} of {self._budget:g}."
            + f" {failed:,} failed, and runs.csv says why." * bool(failed)
        )
        if is_told:
            print(ending, ledger.standing["text"], sep="\n", file=sys.stderr)
        path = ledger.folder / "report.html"
        if has_report and not path.exists():
            from bayes_arcokrig.study import page  # a study with no report needs no matplotlib

            write_files({path: page.build(fit, results, self._history(), ending).encode()})
        return with_warnings(fitted_of(fit))
