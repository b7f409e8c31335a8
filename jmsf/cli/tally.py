"""Keep count of a batch as its chunks are solved, without keeping the chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jmsf import Status
from jmsf.cli.report import PASSED_OVER
from jmsf.core.display import counted
from jmsf.core.messages import Message

_MOST_LISTED = 100_000
_STATUSES = {
    Status.SUCCESS: "the answer can be trusted to within its error",
    Status.TRUNCATED: "Bauer's method reached its size before it converged",
    Status.UNRESOLVED: "the data does not settle the zeros on the circle",
}


@dataclasses.dataclass
class Tally:
    batch: tuple[int, ...]
    problems: int = 0
    failures: int = 0
    failed: list[Any] = dataclasses.field(default_factory=list)
    status: Status = Status.SUCCESS
    worst: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, solution: Any, failed: np.ndarray) -> None:
        """Count the next problems of the flattened batch."""
        for place in np.flatnonzero(failed)[: _MOST_LISTED - len(self.failed)] + self.problems:
            index = [int(i) for i in np.unravel_index(place, self.batch)] if self.batch else [0]
            self.failed.append(index[0] if len(index) == 1 else tuple(index))
        self.problems += failed.size
        self.failures += int(failed.sum())
        self.status = max(self.status, Status(int(np.max(solution.status, initial=0))))
        for name in ("residual", "error", "worst_error", "steps", "zeros_on_circle", "rank"):
            if hasattr(solution, name) and not failed.all():
                pick = np.min if name == "rank" else np.max
                self.note_worst(name, pick(np.asarray(getattr(solution, name))[~failed]), pick)

    def note_worst(self, name: str, value: Any, pick: Callable[..., Any] = np.max) -> None:
        self.worst[name] = pick([self.worst.get(name, value), value]).item()

    def summary(self) -> dict[str, Any]:
        """For a batch, each figure is the worst among the problems that did not fail."""
        outcome = {"ok": self.status == Status.SUCCESS, "status": self.status.name.lower()}
        return {"problems": self.problems, **outcome, **self.worst, "failed": self.failed}

    def outcome(self, result: str, output: object) -> str:
        """The sentence that a command leads with, unless it prints the `result` itself."""
        done = f"Solved {self.problems - self.failures:,} of {counted(self.problems, 'problem')}. "
        saved = f"Wrote {result} to {output}." if output else f"Give -o to save {result}."
        return done * bool(self.batch) + saved

    def meanings(self, own: dict[str, str]) -> dict[str, str]:
        """Of the figures in `summary`, with those that are a command's `own`."""
        worst = " (the worst of the batch)" * bool(self.batch)
        meanings = {"status": _STATUSES.get(self.status, "why a problem failed") + worst}
        meanings |= {key: meaning + worst * (key in self.worst) for key, meaning in own.items()}
        return meanings | {"failed": "their indices", "passed_over": PASSED_OVER}

    def failure(self, first_cause: str, written: bool) -> ValueError:
        if not self.batch:
            return ValueError(first_cause)
        listed = ", ".join(map(str, self.failed[:20])) + (", ..." if self.failures > 20 else "")
        fate = (
            "They are NaN in the output." if written else "Nothing was written; see --keep-going."
        )
        count = f"{self.failures} of {self.problems} problems failed, at index {listed}."
        return ValueError(Message(f"{count} The first: ", first_cause, f" {fate}"))
