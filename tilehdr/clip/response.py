"""The one response of a clip of developed frames."""

from collections.abc import Sequence

from tilehdr.clip.cycle import LONGEST
from tilehdr.clip.footage import Footage
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Exposure
from tilehdr.sensor.frame import Response
from tilehdr.sensor.response import common_response
from tilehdr.storage.faults import is_transient, retry


def find_clip_response(footage: Footage, each: Sequence[Exposure], cycle: Sequence[Exposure]) -> Response | None:
    """From the first two cycles. The user may have given the exposure of `each` frame, or those of a `cycle`."""
    responses, length = [], len(cycle) or LONGEST
    for start in (0, length):
        indices = [index for index in range(start, start + length) if footage.holds(index)]
        # The clip may start anywhere in the cycle, and the frames contradict a wrong guess.
        guesses = [[*cycle[phase:], *cycle[:phase]] for phase in range(len(cycle))] or [[*each[start : start + length]]]
        try:
            for guess in guesses if len(indices) > 1 else ():
                texts = [f"{one.value:+}EV" if one.in_stops else str(one.value) for one in guess[: len(indices)]]
                frames = retry(footage.describe, indices, texts or None)
                if not frames or not (response := frames[0].response):
                    return None
                responses.append(response)
                if response.source != "assumed":
                    break
        except InputError as error:  # Decoding reports it, or skips the frame.
            if is_transient(error):
                raise
    return common_response(responses) if responses else None
