"""What the active method remembers from step to step, which is stored as its notes.

Each run tests the emulator at no cost, if its prediction is written down beforehand (prequential
validation). A prediction holds the "step" and "point" of its run, and for each output "predicted",
its "sd" (with the run's own noise) and the "precision" of the nearest target, which is zero for an
output that is not fitted. Once the run has ended, it also holds "real". A validation run
in a round with another purpose holds "check".
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from locum.emulators.emulator import per_output
from locum.inference.posterior import EmulatedPosterior
from locum.inference.validation import standard_errors
from locum.problem.arrays import Matrix, Vector
from locum.workflows.calibrate.active.weighting import Weighting
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.strategy import Notes

# The purposes of proposals, as the notes and design.csv spell them.
FIRST, CHOSEN, EXPLORING, SEARCH = "first design", "chosen", "exploring", "search"
REPEAT, VALIDATION, PROBE, WEIGHTING = "repeat", "check", "probe", "weighting"
# The latest runs, whose errors set the widening. More would be steadier, but would judge the
# emulator by fits that it has outgrown.
RECENT_RUNS = 10
# The fewest runs in a round of validation: three in the bulk and three in the tails. A round that
# is cut short is made up from the one before.
MIN_VALIDATION_RUNS = 6


@dataclass(frozen=True)
class ScoredPredictions:
    """Runs beside what was predicted for them: (runs, outputs), in the model's units."""

    real: Matrix
    predicted: Matrix
    sd: Matrix
    precision: Matrix

    @staticmethod
    def of(scored: Sequence[Notes]) -> "ScoredPredictions":
        keys = ("real", "predicted", "sd", "precision")
        return ScoredPredictions(*(np.array([run[key] for run in scored]) for key in keys))

    def __len__(self) -> int:
        return len(self.real)

    @property
    def errors(self) -> Matrix:
        """In the targets' standard errors."""
        return np.clip((self.predicted - self.real) * self.precision, -1e50, 1e50)

    @property
    def squared_z(self) -> Vector:
        """Each run's squared error over the variance that was claimed. It should average one."""
        claimed = (np.minimum(self.sd * self.precision, 1e50) ** 2).sum(axis=1)
        return np.minimum((self.errors**2).sum(axis=1) / np.maximum(claimed, 1e-12), 1e6)


def predict_ahead(
    posterior: EmulatedPosterior,
    states: Matrix,
    training: TrainingData,
    points: Matrix,
    step: int,
    size: float = 1.0,
) -> list[Notes]:
    """The emulator's own predictions at these points of the domain, without any widening.

    `size` is that of the runs, in multiples of the emulator's reference size.
    """
    emulator, inputs = posterior.target_emulator.emulator, training.with_context(points)
    latent, transform = emulator.predict(inputs), emulator.transform
    scale = latent.scale + emulator.noise(inputs) / size
    sd = np.sqrt(per_output(emulator.groups, scale, latent.mean.shape[1]))
    columns = {
        "point": points,
        "predicted": transform.inverse(latent.mean),
        "sd": transform.spread(latent.mean, sd),
        "precision": 1 / standard_errors(posterior, states, inputs),
    }
    return [
        {"step": step, **{key: column[row].tolist() for key, column in columns.items()}}
        for row in range(len(points))
    ]


def score(predictions: Sequence[Notes], training: TrainingData) -> tuple[list[Notes], list[Notes]]:
    """Split predictions into those whose runs gave outputs, with these added, and the rest."""
    scored, others = [], []
    unused = np.ones(len(training), bool)
    for run in predictions:
        same = (training.points[:, : len(run["point"])] == run["point"]).all(axis=1)
        rows = np.flatnonzero(unused & same & (training.steps == run["step"]))
        if len(rows):
            unused[rows[0]] = False
            scored.append({**run, "real": training.outputs[rows[0]].tolist()})
        else:
            others.append(run)
    return scored, others


@dataclass(frozen=True)
class ActiveState:
    purposes: list[str]  # of every proposal so far
    awaited: list[Notes]  # predictions of runs that have not ended
    squared_zs: list[float]  # of the latest runs; see `ScoredPredictions.squared_z`
    validation: list[Notes]  # the scored predictions of the latest validation runs
    history: list[Notes]  # a summary of the posterior at each step
    replicated: bool  # a run was repeated, to see whether the model is random
    with_jumps: bool  # the last fit met a discontinuity, so the next looks for its cause
    probes: list[list[float]]  # the points of the runs that looked for a plateau
    searched: bool  # wide priors have been searched
    weighting: Weighting | None  # while the runs are correcting a frozen posterior

    @staticmethod
    def read(notes: Notes) -> "ActiveState":
        return ActiveState(
            purposes=notes.get("purposes", []),
            awaited=notes.get("awaited", []),
            squared_zs=notes.get("surprises", []),
            validation=notes.get("fresh", []),
            history=notes.get("history", []),
            replicated=notes.get("tested", False),
            with_jumps=notes.get("jumps", False),
            probes=notes.get("probes", []),
            searched=notes.get("searched", False),
            weighting=Weighting.read(notes["weighting"]) if notes.get("weighting") else None,
        )

    @property
    def notes(self) -> Notes:
        """The state as the ledger stores it. These keys must never change."""
        return {
            "purposes": self.purposes,
            "awaited": self.awaited,
            "surprises": self.squared_zs,
            "fresh": self.validation,
            "history": self.history,
            "tested": self.replicated,
            "jumps": self.with_jumps,
            "probes": self.probes,
            "searched": self.searched,
            "weighting": self.weighting and self.weighting.notes,
        }

    @property
    def step(self) -> int:
        """The number of the next proposal."""
        return len(self.purposes)

    @property
    def is_just_validated(self) -> bool:
        """Whether a whole round of validation has ended, and no run chosen after it has."""
        if not self.validation:
            return False
        awaited, first = {run["step"] for run in self.awaited}, self.validation[-1]["step"] + 1
        later = enumerate(self.purposes[first:], first)
        whole = len(self.validation) >= MIN_VALIDATION_RUNS or first - 1 not in awaited
        return whole and all(
            kind in (REPEAT, VALIDATION, PROBE) or step in awaited for step, kind in later
        )

    @property
    def widening(self) -> float:
        """The factor on the emulator's error variance that its latest predictions call for."""
        if not (recent := self.squared_zs[-RECENT_RUNS:]):
            return 1.0
        if len(recent) > 1 and any("check" in run for run in self.validation):
            # These runs' errors are mostly their own noise, so only an excess beyond chance counts.
            chance = stdtrit(len(recent) - 1, 0.95) * np.std(recent, ddof=1) / np.sqrt(len(recent))
            return max(float(np.mean(recent) - chance), 1.0)
        return max(float(np.mean(recent)), 1.0)

    def having_seen(
        self, training: TrainingData, open_steps: Collection[int] = ()
    ) -> "ActiveState":
        """Score the awaited predictions. Those of steps with pending runs go on waiting."""
        scored, others = score(self.awaited, training)
        squared_zs = ScoredPredictions.of(scored).squared_z.tolist() if scored else []
        validation = [
            *self.validation,
            *(run for run in scored if self.purposes[run["step"]] == VALIDATION or "check" in run),
        ]
        latest = sum(run["step"] == validation[-1]["step"] for run in validation)
        return replace(
            self,
            awaited=[run for run in others if run["step"] in open_steps],
            squared_zs=[*self.squared_zs[-RECENT_RUNS:], *squared_zs],
            validation=validation[-max(latest, MIN_VALIDATION_RUNS) :],
        )

    def having_found(self, runs: int, theta: Matrix, emulator_error: float) -> "ActiveState":
        """Add the present posterior to the history."""
        entry = {
            "runs": runs,
            "movement": emulator_error,
            "widening": self.widening,
            "mean": theta.mean(axis=0).tolist(),
            "sd": theta.std(axis=0).tolist(),
        }
        earlier = [each for each in self.history if each["runs"] < runs]
        return replace(self, history=[*earlier, entry])

    def having_probed(self, probes: Matrix) -> "ActiveState":
        return replace(self, probes=[*self.probes, *probes.tolist()])

    def having_proposed(self, purpose: str, predictions: Sequence[Notes] = ()) -> "ActiveState":
        return replace(
            self, purposes=[*self.purposes, purpose], awaited=[*self.awaited, *predictions]
        )
