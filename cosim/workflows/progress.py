"""Progress on the terminal, in a notebook or in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import timedelta
from importlib.util import find_spec

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

_LOGS_EVERY_S = 30.0
_REDRAWS_PER_S = 4


def clock(seconds: float) -> str:
    """Such as "1:05" or "2:00:30"."""
    return str(timedelta(seconds=round(seconds))).removeprefix("0:").removeprefix("0")


@dataclass
class Phase:
    """A piece of work of so many `steps`, or that took `usual_s` the last time."""

    label: str
    steps: int | None = None
    usual_s: float | None = None
    detail: Callable[[], str] = str
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    counted_at: float = 0.0  # when `done` last rose

    def left_s(self, now: float) -> float | None:
        """None where nothing is known, or the work has outlasted the estimate."""
        whole_s = self.usual_s
        if self.steps and self.done:
            whole_s = (self.counted_at - self.started) * self.steps / self.done
        left_s = (whole_s or 0) - (now - self.started)
        return left_s if left_s >= 0.5 else None

    def status(self, now: float) -> str:
        left_s = self.left_s(now)
        parts = (
            self.steps and f"{self.done:,} of {self.steps:,}",
            f"{clock(now - self.started)} so far",
            left_s and f"about {clock(left_s)} left",
            self.detail(),
        )
        return ", ".join(part for part in parts if isinstance(part, str) and part)


class ProgressReporter:
    def __init__(self, shown: bool) -> None:
        self._console = Console(stderr=True, quiet=not shown, highlight=False, soft_wrap=True)
        # In a notebook, Rich needs widgets to redraw a bar.
        can_draw = (
            find_spec("ipywidgets") if self._console.is_jupyter else self._console.is_terminal
        )
        self._shown, self._draws = shown, bool(can_draw)
        self._phases: list[Phase] = []  # each lies within the one before
        self._took_s: dict[str, float] = {}
        self._stopped = threading.Event()

    def silent(self) -> "ProgressReporter":
        """For work on another thread. That ends at its next step, once this one has to `stop`."""
        other = ProgressReporter(shown=False)
        other._stopped = self._stopped
        return other

    def stop(self) -> None:
        self._stopped.set()

    def say(self, line: str) -> None:
        self._console.print(Text(line))

    @contextmanager
    def bar(
        self, label: str, steps: int | None = None, detail: Callable[[], str] = str
    ) -> Iterator[Callable[[int], None]]:
        """Yields a function that takes the steps done so far. The bar goes when the block ends.

        Until a step is done, a numbered phase is expected to take as long as the last of its kind.
        """
        kind = "".join(letter for letter in label if not letter.isdigit())
        phase = Phase(label, steps, self._took_s.get(kind) if kind != label else None, detail)

        def advance(done: int) -> None:
            if self._stopped.is_set():
                raise CancelledError
            if done > phase.done:
                phase.counted_at, phase.done = time.monotonic(), done

        with self._showing(phase):
            yield advance
        self._took_s[kind] = time.monotonic() - phase.started

    @contextmanager
    def _showing(self, phase: Phase) -> Iterator[None]:
        is_outermost = self._shown and not self._phases
        self._phases.append(phase)
        try:
            with (self._bars if self._draws else self._log)() if is_outermost else nullcontext():
                yield
        finally:
            self._phases.pop()

    def _bars(self) -> Live:
        def drawn() -> Table:
            rows, now = Table.grid(padding=(0, 1)), time.monotonic()
            for phase in list(self._phases):
                bar = ProgressBar(phase.steps or None, phase.done, width=16)
                rows.add_row(Text(phase.label), bar, Text(phase.status(now)))
            return rows

        return Live(
            get_renderable=drawn,
            console=self._console,
            refresh_per_second=_REDRAWS_PER_S,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    @contextmanager
    def _log(self) -> Iterator[None]:
        """Where no bar can be drawn, long work writes a line now and then."""
        ended = threading.Event()

        def write() -> None:
            while not ended.wait(_LOGS_EVERY_S):
                for phase in self._phases[-1:]:
                    self.say(f"{phase.label}: {phase.status(time.monotonic())}")

        threading.Thread(target=write, name="cosim-progress", daemon=True).start()
        try:
            yield
        finally:
            ended.set()
