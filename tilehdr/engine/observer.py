"""How a job tells its user of warnings and progress.

All else goes to the `tilehdr` logger: at INFO what the job is about to do, and at DEBUG what helps to find a fault.
"""

from collections.abc import Callable

StageProgress = Callable[[str, float], None]


class Observer:
    """Keeps a job's warnings, and passes its progress on to a function. The command's subclass shows both."""

    def __init__(self, on_progress: StageProgress | None = None) -> None:
        self.warnings: list[str] = []
        self._on_progress = on_progress

    def warn(self, message: str) -> None:
        """Something that the user should know about the result. Each is kept once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def progress(self, stage: str, fraction: float, seconds_left: float | None) -> None:
        """`fraction` of a stage is done; `seconds_left` is a guess for the whole job."""
        if self._on_progress:
            self._on_progress(stage, fraction)
