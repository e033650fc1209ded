"""The two stages of the benchmark, as sequences of jobs.

Preparing needs no quiet machine, and is done once. Timing needs one, and replaces older times.
"""

import json
from dataclasses import dataclass, field
from datetime import date
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from . import jobs
from .cases import SIDES, Case


@dataclass
class Bench:
    sizes: dict[str, Any]
    # The folders of the times, of all that is prepared, and of the public models.
    output: Path
    cache: Path
    data: Path
    # The seconds after which a job is ended.
    limit: float | None = None
    _timed: set[Path] = field(default_factory=set)

    def case(self, name: str) -> Case:
        return Case(name, self.sizes.get(name, SIDES[name]), self.cache, self.data)

    def prepare(self, case: Case) -> dict[str, Any]:
        """Assemble the model, solve it for a reference, count the nodes and tune the rivals."""
        unknowns = self._once("unknowns", "systems.store", case)
        if case.shared != case:
            return self.prepare(case.shared)
        self._once("reference", "references.store", case)
        nodes = self._once("nodes", "references.count_nodes", case)
        tuned = self._once("rival", "rivals.tuning.search", case, nodes, self.sizes["tuning"])
        if case.name == "thermal_block" and find_spec("pymor"):
            tuned["pymor"] = self._once("pymor", "rivals.reduced_basis.search", case)
        return tuned | {"unknowns": unknowns, "count": nodes}

    def time_rivals(self, case: Case, ranks: int) -> None:
        case, prepared = case.shared, self.prepare(case)
        if self._path(case.label, "rival", ranks) in self._timed:
            return
        settings = prepared["settings"]
        if ranks > 1 and (alone := self.result(case.label, "rival", 1)):
            settings = [alone["setting"]]
        # Of the direct solvers, only MUMPS can split the rows.
        solver = settings[0].get("mass", "")
        is_serial = case.is_stiff or ("cholesky" in solver and "mumps" not in solver)
        splits = ["values"] if is_serial or ranks == 1 else ["values", "rows"]
        calls = [("rivals.timing.measure", case, settings, s, prepared["count"]) for s in splits]
        facts = {name: prepared[name] for name in ("unknowns", "count", "tried")}
        results = self._time(case.label, "rival", ranks, calls)
        self._keep(case.label, "rival", ranks, min(results, key=lambda r: r["nodes"]) | facts)
        if ranks == 1 and "pymor" in prepared:
            call = "rivals.reduced_basis.measure", case, prepared["pymor"]
            self._keep(case.label, "pymor", 1, *self._time(case.label, "pymor", 1, [call]))

    def time_ours(self, case: Case, ranks: int) -> None:
        self._first_runs(case, "ours", ranks, {}, self.sizes["rounds"], self.sizes["triad"])
        if case.is_stiff and not case.side and ranks == 1:
            self._first_runs(case, "all-times", ranks, {"earliest": 0.0})

    def time_arnoldi(self, case: Case, ranks: int) -> None:
        self._first_runs(case, "arnoldi", ranks, {"orthogonalization": "window"})

    def count_messages(self) -> None:
        grid, counts = self.sizes["scaling_grid"], self.sizes["scaling_ranks"]
        runs = [self._run(ranks, "scaling.on_grid", "strong", grid) for ranks in counts]
        self._keep("ranks", "counts", 1, {"runs": runs})

    def note_machine(self) -> None:
        self._keep("machine", "facts", 1, self._run(1, "measuring.machine"))

    def result(self, label: str, who: str, ranks: int) -> dict[str, Any]:
        """What was last measured, or nothing."""
        path = self._path(label, who, ranks)
        return json.loads(path.read_text()) if path.exists() else {}

    def _first_runs(
        self, case: Case, who: str, ranks: int, options: Any, rounds: int = 1, triad: int = 0
    ) -> None:
        self.prepare(case)
        calls = [("ours.first_run", case, options, triad)] * rounds
        runs = sorted(self._time(case.label, who, ranks, calls), key=lambda run: run["seconds"])
        self._keep(case.label, who, ranks, runs[rounds // 2] | {"rounds": rounds})

    def _time(self, label: str, who: str, ranks: int, calls: list[Any]) -> list[Any]:
        # If a job fails, its old time must not stand in the tables.
        self._path(label, who, ranks).unlink(missing_ok=True)
        return [self._run(ranks, *call) for call in calls]

    def _keep(self, label: str, who: str, ranks: int, result: dict[str, Any]) -> None:
        path = self._path(label, who, ranks)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            json.dumps(result | {"date": date.today().isoformat()}, indent=1, default=int)
        )
        self._timed.add(path)

    def _path(self, label: str, who: str, ranks: int) -> Path:
        return self.output / label.replace(" ", "-") / f"{who}-{ranks}.json"

    def _once(self, name: str, function: str, case: Case, *arguments: Any) -> Any:
        """A job's result, from the cache if it is there."""
        path = case.file(f"{name}.json")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(self._run(1, function, case, *arguments)))
        return json.loads(path.read_text())

    def _run(self, ranks: int, function: str, *arguments: Any) -> Any:
        return jobs.run(ranks, function, *arguments, limit=self.limit)
