"""The ledger: every run that was asked for, how it ended, and the analyses that asked."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np

from locum.problem.arrays import Matrix, Vector
from locum.problem.runs import DONE, ERROR, LOST, NO_SEED, NO_STEP, PENDING, Runs
from locum.store.blobs import DOUBLE, as_runs, merge, pack, spans, unpack
from locum.store.carry_over import CarryOver
from locum.store.database import Database
from locum.store.records import (
    IN_SCENARIO,
    PROBE,
    REPLICATE,
    AnalysisRecord,
    Entry,
    Model,
    RunResult,
    Task,
    digest,
    to_json,
)

_IS_MODEL = "name = ? AND fingerprint = ? AND seeding = ? AND models.seed = ?"
_OF_MODEL = f"model = (SELECT id FROM models WHERE {_IS_MODEL})"
_RUN = f"""SELECT id, status, seed,
    coalesce((SELECT min(step) FROM requests WHERE analysis = ? AND run = runs.id), {NO_STEP}),
    input_layout, inputs, output_layout, outputs, coalesce(seconds, 0) FROM runs"""
_IS_REPLICATE = f"key GLOB '{REPLICATE}*'"
_NO_REPLICATE = f"(key IS NULL OR NOT ({_IS_REPLICATE} OR key GLOB '{PROBE}*'))"  # and no probe
_TASK = "SELECT key, input_layout, inputs, seed, attempts FROM runs"
# The clause on `analysis` is always true, but it lets SQLite use the index of requests.
_ENTRY = """SELECT runs.id, key, input_layout, inputs, runs.seed, attempts,
    (SELECT max(analysis) FROM requests
        WHERE run = runs.id AND analysis IN (SELECT id FROM analyses)),
    status, handed, output_layout, outputs, name, fingerprint, seeding, models.seed
    FROM runs JOIN models ON model = models.id WHERE key IS NOT NULL"""


class Ledger:
    """Each method is one transaction. A job holds `job_lock` while it writes."""

    def __init__(
        self, path: Path | None, output_names: Callable[[Sequence[str]], list[str]] = list
    ) -> None:
        """Outputs are stored under the model's own names, and read under `output_names`."""
        self._output_names = lru_cache(output_names)
        self._file = Database(path)
        self._carried: Sequence[CarryOver] = ()

    def carrying(self, carried: Sequence[CarryOver]) -> "Ledger":
        """A view of the same file, in which these old runs are read as the new version's."""
        view = copy(self)
        view._carried = carried
        return view

    def named(self, outputs: Mapping[str, float]) -> dict[str, float]:
        """A run's outputs, under the names by which they are read."""
        named = zip(self._output_names(tuple(outputs)), outputs.values(), strict=True)
        return {name: value for name, value in named if name}

    def close(self) -> None:
        self._file.close()

    def import_table(
        self,
        model: Model,
        input_names: Sequence[str],
        inputs: Matrix,
        output_names: Sequence[str],
        outputs: Matrix,
    ) -> None:
        """Add runs that were made elsewhere, unless this table is here already."""
        with self._file.reading() as db:
            if _find(db, model):
                return
        with self._file.writing() as db:
            if _find(db, model):  # another process came first
                return
            shared = (_model_id(db, model), _layout(db, input_names), _layout(db, output_names))
            rows = zip(np.asarray(inputs, DOUBLE), np.asarray(outputs, DOUBLE), strict=True)
            db.executemany(
                "INSERT INTO runs (model, input_layout, output_layout, inputs, outputs, status,"
                f" seed) VALUES (?, ?, ?, ?, ?, '{DONE}', {NO_SEED})",
                ((*shared, given.tobytes(), got.tobytes()) for given, got in rows),
            )

    def begin(self, command: str, model: Model, definition: Mapping[str, Any]) -> AnalysisRecord:
        """The analysis that has this definition: new, or as it was left."""
        key = digest([command, model.stored_row(), definition])
        with self._file.writing() as db:
            db.execute(
                "INSERT OR IGNORE INTO analyses (key, command, model, definition)"
                " VALUES (?, ?, ?, ?)",
                (key, command, _model_id(db, model), to_json(definition)),
            )
            return _analyses(db, "WHERE key = ?", key)[0]

    def commit_step(
        self,
        analysis: AnalysisRecord,
        notes: Mapping[str, Any],
        seen: Vector,
        proposal: Sequence[Task] = (),
        stopped: str | None = None,
    ) -> AnalysisRecord:
        """Add the next step. A proposed run that is here already is shared, not added."""
        with self._file.writing() as db:
            db.execute(
                "INSERT INTO steps VALUES (?, ?, ?, ?)",
                (analysis.id, analysis.steps, to_json(notes), to_json(spans(seen))),
            )
            _request(db, analysis, proposal)
            db.execute("UPDATE analyses SET stopped = ? WHERE id = ?", (stopped, analysis.id))
            return _analyses(db, "WHERE analyses.id = ?", analysis.id)[0]

    def add_replicates(self, analysis: AnalysisRecord, tasks: Sequence[Task], earlier: int) -> None:
        """Ask for runs, first in the step `analysis.steps`. It has asked for `earlier` before."""
        if tasks:
            with self._file.writing() as db:
                _request(db, analysis, tasks, first_position=-earlier - len(tasks))

    def go_on_from(
        self, analysis: AnalysisRecord, earlier: AnalysisRecord, renew: Callable[[Task], Task]
    ) -> None:
        """Give an analysis the steps of an earlier one. Its pending runs are asked for anew."""
        both = (analysis.id, earlier.id)
        with self._file.writing() as db:
            for table in ("steps", "requests"):
                db.execute(f"DELETE FROM {table} WHERE analysis = ?", both[:1])
            db.execute(
                "INSERT INTO steps SELECT ?, number, notes, seen FROM steps WHERE analysis = ?",
                both,
            )
            asked = "FROM requests JOIN runs ON run = id WHERE analysis = ? AND status"
            db.execute(
                f"INSERT INTO requests SELECT ?, step, position, run {asked} != '{PENDING}'", both
            )
            layouts = _layouts(db)
            for step, position, key, layout, inputs, seed in db.execute(
                f"SELECT step, position, key, input_layout, inputs, seed {asked} = '{PENDING}'"
                f" AND {_NO_REPLICATE} ORDER BY step, position",
                both[1:],
            ).fetchall():
                task = renew(Task(key, unpack(layouts[layout], inputs), seed))
                _request(db, replace(analysis, steps=step), [task], position)
            db.execute(
                "UPDATE analyses SET calls = ?, stopped = ? WHERE id = ?",
                (earlier.calls, earlier.stopped, analysis.id),
            )

    def ask_instead(self, analysis: AnalysisRecord, renewed: Mapping[str, Task]) -> None:
        """Put other runs in the places of some that the analysis awaits, by the keys of those."""
        with self._file.writing() as db:
            _add_pending(db, analysis, list(renewed.values()))
            db.executemany(
                "UPDATE requests SET run = (SELECT id FROM runs WHERE key = ?)"
                " WHERE analysis = ? AND run = (SELECT id FROM runs WHERE key = ?)",
                ((task.key, analysis.id, key) for key, task in renewed.items()),
            )

    def adopt_probes(self, keys: Iterable[str]) -> None:
        """Make these probes ordinary runs, which strategies see."""
        with self._file.writing() as db:
            db.executemany(
                "UPDATE OR IGNORE runs SET key = ? WHERE key = ?",
                ((key.removeprefix(PROBE), key) for key in keys),
            )

    def mark(self, analysis: AnalysisRecord, stopped: str | None) -> None:
        with self._file.writing() as db:
            db.execute("UPDATE analyses SET stopped = ? WHERE id = ?", (stopped, analysis.id))

    def record(self, results: Sequence[RunResult]) -> None:
        """Record how runs ended, and charge each to the analysis that made the call."""
        if not results:
            return
        with self._file.writing() as db:
            layouts = {names: _layout(db, names) for names in {tuple(r.outputs) for r in results}}
            for r in results:
                packed = (layouts[tuple(r.outputs)], pack(r.outputs.values()))
                changed = db.execute(
                    "UPDATE runs SET status = ?, output_layout = ?, outputs = ?, error = ?,"
                    " seconds = ?, attempts = attempts + 1, ended = CURRENT_TIMESTAMP,"
                    " handed = NULL"
                    " WHERE key = ? AND attempts = ?",
                    (r.status, *packed, r.error, r.seconds, r.key, r.attempt),
                )
                if changed.rowcount:
                    db.execute("UPDATE analyses SET calls = calls + 1 WHERE id = ?", (r.analysis,))
                elif r.status == DONE:  # a run that was recorded as lost has finished after all
                    db.execute(
                        "UPDATE runs SET status = ?, output_layout = ?, outputs = ?, error = '',"
                        f" seconds = ? WHERE key = ? AND status = '{LOST}'",
                        (DONE, *packed, r.seconds, r.key),
                    )

    def runs(
        self,
        models: Iterable[Model],
        analysis: AnalysisRecord | None = None,
        with_replicates: bool = False,
    ) -> Runs:
        """The ended runs of these models."""
        where = f"status != '{PENDING}' AND (? OR {_NO_REPLICATE})"
        return self._runs(analysis, where, [with_replicates], list(models))

    def replicates(self, analysis: AnalysisRecord) -> Runs:
        """The replicates of the analysis's model, pending ones too, whoever asked for them."""
        return self._runs(analysis, _IS_REPLICATE, [], [analysis.model])

    def seen(self, analysis: AnalysisRecord, at_first: bool = False) -> list[int]:
        """The ids of the runs that its last step saw, or its first."""
        order = "ASC" if at_first else "DESC"
        with self._file.reading() as db:
            query = f"SELECT seen FROM steps WHERE analysis = ? ORDER BY number {order} LIMIT 1"
            (text,) = db.execute(query, (analysis.id,)).fetchone() or ("[]",)
        return [run for first, last in json.loads(text) for run in range(first, last + 1)]

    def asked_by(self, commands: Sequence[str]) -> list[int]:
        """The ids of the runs that jobs asked for, whose commands match any of these globs."""
        with self._file.reading() as db:
            ours = "SELECT analyses.id FROM analyses, json_each(?) WHERE command GLOB value"
            query = f"SELECT run FROM requests WHERE analysis IN ({ours})"
            return [run for (run,) in db.execute(query, [to_json(commands)])]

    def in_scenarios(self) -> list[int]:
        """The ids of the runs that a job asked for under a scenario."""
        return self.asked_by([f"*{IN_SCENARIO}*"])

    def requested(self, analysis: AnalysisRecord, since: int = 0) -> Runs:
        """The runs, pending ones too, that the analysis asked for from step `since` on."""
        asked = "id IN (SELECT run FROM requests WHERE analysis = ? AND step >= ?)"
        return self._runs(analysis, f"{asked} AND {_NO_REPLICATE}", [analysis.id, since])

    def paid_for(self, analysis: AnalysisRecord) -> Runs:
        """A row for each attempt at a run that the analysis asked for, replicates and probes too.

        Runs that its first step already saw were another's to pay for.
        """
        asked = f"id IN (SELECT run FROM requests WHERE analysis = ?) AND status != '{PENDING}'"
        runs, free = self._runs(analysis, asked, [analysis.id]), set(self.seen(analysis, True))
        with self._file.reading() as db:
            tries = dict(db.execute(f"SELECT id, attempts FROM runs WHERE {asked}", [analysis.id]))
        counts = [0 if run in free else tries[run] for run in runs.ids.tolist()]
        return runs.take(np.repeat(np.arange(len(runs)), np.array(counts, int)))

    def models_of(self, ids: Sequence[int]) -> list[Model]:
        """The model of each of these runs, in the order of their ids."""
        with self._file.reading() as db:
            rows = db.execute(
                "SELECT name, fingerprint, seeding, models.seed FROM runs JOIN models"
                " ON model = models.id WHERE runs.id IN (SELECT value FROM json_each(?))"
                " ORDER BY runs.id",
                (to_json(ids),),
            )
            return [Model(*row) for row in rows]

    def waiting(self, analysis: AnalysisRecord, since: int = 0) -> list[Task]:
        """The pending runs that the analysis asked for from step `since` on, in its order."""
        return self._tasks(
            analysis,
            f"JOIN requests ON run = id WHERE analysis = ? AND step >= ? AND status = '{PENDING}'"
            " ORDER BY step, position",
            (analysis.id, since),
        )

    def failed(self, analysis: AnalysisRecord) -> list[Task]:
        """The failed runs of the analysis's model, whoever asked for them."""
        return self._tasks(
            analysis,
            f"WHERE {_OF_MODEL} AND status IN ('{ERROR}', '{LOST}') ORDER BY id",
            analysis.model.stored_row(),
        )

    def hand(self, tasks: Iterable[Task], to: str | None) -> list[int]:
        """Record who is making these runs (`ask` or a job array), and return their ids."""
        with self._file.writing() as db:
            keys = [(task.key,) for task in tasks]
            db.executemany("UPDATE runs SET handed = ? WHERE key = ?", ((to, *key) for key in keys))
            return [
                db.execute("SELECT id FROM runs WHERE key = ?", key).fetchone()[0] for key in keys
            ]

    def handed(self) -> dict[str, list[Task]]:
        """The runs that others are making, by who has them."""
        found: dict[str, list[Task]] = {}
        for entry in self._entries("handed IS NOT NULL").values():
            found.setdefault(entry.handed or "", []).append(entry.task)
        return found

    def entries(self, ids: Iterable[int]) -> dict[int, Entry]:
        """The runs with these ids that an analysis asked for."""
        return self._entries("runs.id IN (SELECT value FROM json_each(?))", to_json(list(ids)))

    def result(self, key: str) -> RunResult | None:
        """How the run with this key last ended; None if it has not."""
        with self._file.reading() as db:
            row = db.execute(
                "SELECT attempts - 1, status, seconds, output_layout, outputs, error FROM runs"
                f" WHERE key = ? AND status != '{PENDING}'",
                (key,),
            ).fetchone()
            if row is None:
                return None
            attempt, status, seconds, layout, outputs, error = row
            named = self.named(unpack(_layouts(db)[layout], outputs))
        return RunResult(key, attempt, 0, status, seconds, named, error)

    def analyses(self, command: str | None = None) -> list[AnalysisRecord]:
        with self._file.reading() as db:
            return _analyses(db, "WHERE command = coalesce(?, command) ORDER BY 1", command)

    def definition(self, analysis: AnalysisRecord) -> dict[str, Any]:
        with self._file.reading() as db:
            query = "SELECT definition FROM analyses WHERE id = ?"
            return dict(json.loads(db.execute(query, (analysis.id,)).fetchone()[0]))

    def names(self) -> set[str]:
        """Of every input and output that any run has had."""
        with self._file.reading() as db:
            return {name for names in _layouts(db).values() for name in names}

    def counts(self) -> dict[Model, dict[str, int]]:
        """How many runs of each status each model has, oldest model first."""
        counts: dict[Model, dict[str, int]] = {}
        with self._file.reading() as db:
            for *model, status, count in db.execute(
                "SELECT name, fingerprint, seeding, models.seed, status, count(*) FROM runs"
                " JOIN models ON model = models.id GROUP BY model, status ORDER BY model"
            ):
                counts.setdefault(Model(*model), {})[status] = count
        return counts

    def errors(self, model: Model, most: int) -> dict[int, str]:
        """The error text of the latest failed runs, by run id."""
        with self._file.reading() as db:
            rows = db.execute(
                f"SELECT id, error FROM runs WHERE {_OF_MODEL}"
                f" AND status IN ('{ERROR}', '{LOST}') ORDER BY id DESC LIMIT ?",
                (*model.stored_row(), most),
            )
            return dict(rows.fetchall())

    def _runs(
        self,
        analysis: AnalysisRecord | None,
        where: str,
        values: Sequence[Any],
        models: Sequence[Model] | None = None,
    ) -> Runs:
        """Those that match, of these models or of any, with those that are carried over to them."""
        with self._file.reading() as db:

            def read(sources: Sequence[Model] | None) -> Runs:
                ids = None if sources is None else to_json([_find(db, each) for each in sources])
                rows = db.execute(
                    f"{_RUN} WHERE {where}"
                    " AND (? IS NULL OR +model IN (SELECT value FROM json_each(?))) ORDER BY id",
                    (analysis.id if analysis else None, *values, ids, ids),
                )
                return as_runs(rows.fetchall(), _layouts(db), self._output_names)

            runs = read(models)
            for each in self._carried:
                is_due = models is None or each.new.model in models
                if is_due and len(carried := each.apply(read([each.old.model]))):
                    runs = merge(runs, carried)
            return runs

    def _entries(self, where: str, *values: Any) -> dict[int, Entry]:
        entries = {}
        with self._file.reading() as db:
            layouts = _layouts(db)
            for row in db.execute(f"{_ENTRY} AND {where}", values):
                run, key, input_layout, inputs, seed, attempts, payer = row[:7]
                status, handed, output_layout, outputs, *model = row[7:]
                task = Task(key, unpack(layouts[input_layout], inputs), seed, attempts, payer or 0)
                named = unpack(layouts[output_layout], outputs) if output_layout else {}
                entries[run] = Entry(task, Model(*model), status, handed, self.named(named))
        return entries

    def _tasks(self, analysis: AnalysisRecord, where: str, values: Sequence[Any]) -> list[Task]:
        with self._file.reading() as db:
            layouts = _layouts(db)
            once = {
                key: Task(key, unpack(layouts[layout], inputs), seed, attempts, analysis.id)
                for key, layout, inputs, seed, attempts in db.execute(f"{_TASK} {where}", values)
            }
        return list(once.values())


def _add_pending(db: Connection, analysis: AnalysisRecord, tasks: Sequence[Task]) -> None:
    model = _model_id(db, analysis.model)
    layouts = {n: _layout(db, n) for n in dict.fromkeys(tuple(t.inputs) for t in tasks)}
    db.executemany(
        "INSERT OR IGNORE INTO runs (model, key, status, seed, input_layout, inputs)"
        f" VALUES (?, ?, '{PENDING}', ?, ?, ?)",
        ((model, t.key, t.seed, layouts[tuple(t.inputs)], pack(t.inputs.values())) for t in tasks),
    )


def _request(
    db: Connection, analysis: AnalysisRecord, tasks: Sequence[Task], first_position: int = 0
) -> None:
    _add_pending(db, analysis, tasks)
    db.executemany(
        "INSERT INTO requests SELECT ?, ?, ?, id FROM runs WHERE key = ?",
        ((analysis.id, analysis.steps, at, t.key) for at, t in enumerate(tasks, first_position)),
    )


def _find(db: Connection, model: Model) -> int | None:
    row = db.execute(f"SELECT id FROM models WHERE {_IS_MODEL}", model.stored_row()).fetchone()
    return row[0] if row else None


def _model_id(db: Connection, model: Model) -> int | None:
    db.execute("INSERT OR IGNORE INTO models VALUES (NULL, ?, ?, ?, ?)", model.stored_row())
    return _find(db, model)


def _layout(db: Connection, names: Iterable[str]) -> int:
    text = to_json(list(names))
    db.execute("INSERT OR IGNORE INTO layouts VALUES (NULL, ?)", (text,))
    return db.execute("SELECT id FROM layouts WHERE names = ?", (text,)).fetchone()[0]


def _layouts(db: Connection) -> dict[int, list[str]]:
    return {number: json.loads(names) for number, names in db.execute("SELECT * FROM layouts")}


def _analyses(db: Connection, where: str, *values: Any) -> list[AnalysisRecord]:
    found = []
    for number, command, calls, stopped, *model in db.execute(
        "SELECT analyses.id, command, calls, stopped, name, fingerprint, seeding, seed"
        f" FROM analyses JOIN models ON model = models.id {where}",
        values,
    ).fetchall():
        steps, notes = db.execute(
            "SELECT number + 1, notes FROM steps WHERE analysis = ? ORDER BY number DESC LIMIT 1",
            (number,),
        ).fetchone() or (0, "{}")
        found.append(
            AnalysisRecord(number, command, Model(*model), calls, stopped, steps, json.loads(notes))
        )
    return found
