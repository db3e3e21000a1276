"""The fusion's options, and what each method takes for those that are not given."""

from dataclasses import dataclass

from tilehdr.errors import InputError

# The paper gives k, h and τ. It leaves K and the search window open.
_PUBLISHED = {"patch": 7, "neighbours": 16, "search": 15, "h": 2.0, "tau": 2.8, "components": 225, "similarity": True}
_DEFAULTS = {
    "paper": _PUBLISHED,
    "barycentre": _PUBLISHED | {"components": 0},
    "classic": _PUBLISHED | {"components": 0, "patch": 1, "neighbours": 1, "similarity": False},
}


@dataclass(frozen=True)
class Fusion:
    """None stands for the method's own value. `Settings` checks each value, and this how they go together."""

    method: str = "wpca"  # or paper, barycentre, classic
    preset: str = "balanced"  # or fast, best
    strength: float = 1.0  # scales the noise that is removed
    patch: int | None = None  # k
    neighbours: int | None = None  # K
    search: int | None = None  # the side of the search window
    h: float | None = None
    tau: float | None = None
    components: int | None = None
    similarity: bool | None = None
    weighting: str | None = None  # paper, debevec-malik, mitsunaga-nayar or mann-picard
    fill_clipped: bool = True

    def __post_init__(self) -> None:
        if self.method == "wpca":
            self._refuse_the_papers_options()
        elif (search := int(self.value("search"))) % 2 == 0:
            raise InputError(f"search is {search}. The window is centred on the patch, so give an odd number.")
        elif self.neighbours is not None and self.neighbours > search**2:
            raise InputError(
                f"A search window of {search} has no {self.neighbours} neighbours. Widen it, or give fewer."
            )

    def value(self, name: str) -> float:
        """One of the paper's options, as given or as the method has it."""
        given = getattr(self, name)
        return _DEFAULTS[self.method][name] if given is None else given

    def _refuse_the_papers_options(self) -> None:
        for name in (*_PUBLISHED, "weighting", "fill_clipped"):
            if getattr(self, name) != getattr(Fusion, name):
                raise InputError(
                    f"{name.replace('_', '-')} is an option of the paper's method, and wpca would ignore it. "
                    "Add --method paper, or tune wpca with --preset and --strength."
                )
