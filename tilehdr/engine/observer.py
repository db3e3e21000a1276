"""How a job speaks: the library prints nothing itself."""

from collections.abc import Callable

StageProgress = Callable[[str, float], None]


class Observer:
    """Hears of a job's progress and keeps its warnings. Subclasses show them."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        """Something that the user should know about the result. Each is passed on once."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.on_warning(message)

    def on_warning(self, message: str) -> None:
        pass

    def note(self, message: str) -> None:
        """What the job is about to do."""

    def detail(self, message: str) -> None:
        """What only someone looking for a fault wants to know."""

    def progress(self, stage: str, fraction: float, seconds_left: float | None) -> None:
        """`fraction` of a stage is done; `seconds_left` is a guess for the whole job."""


class Callback(Observer):
    """Passes progress on to a function of the API's caller, if there is one."""

    def __init__(self, progress: StageProgress | None) -> None:
        super().__init__()
        self._progress = progress

    def progress(self, stage: str, fraction: float, seconds_left: float | None) -> None:
        if self._progress:
            self._progress(stage, fraction)
