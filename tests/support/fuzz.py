"""Feed damaged files to the readers, in a process whose memory and time are capped.

    python -m tests.support.fuzz FOLDER ROUNDS SEED [TARGET...]

It prints a line of JSON for each target, and keeps in the folder a file for each kind of fault.
"""

import faulthandler
import json
import random
import resource
import struct
import sys
import time
import traceback
import warnings
from collections import Counter
from math import inf, nan
from pathlib import Path

import psutil

from tests.support.fuzz_targets import TARGETS
from tilehdr.errors import InputError
from tilehdr.readers import tiff_windows

ADDRESS_SPACE = 3 * 10**9  # bytes that may be added. Only what is touched counts for the next.
MOST_BYTES, MOST_SECONDS, HUNG_SECONDS = 300 * 10**6, 5, 120  # for one file
_NUMBERS = [("H", (1, 2, 11, 12, 2**15, 2**16 - 1)), ("I", (0, 1, 2**14, 2**16, 2**31 - 1, 2**31, 2**32 - 1))]
_NUMBERS += [("Q", (0, 2**63, 2**64 - 1)), ("f", (nan, 3e38)), ("d", (nan, inf, 1e300, 1e-300))]
EXTREMES = [struct.pack(order + kind, value) for order in "<>" for kind, values in _NUMBERS for value in values]
PUNCTUATION = [bytes([byte]) for byte in b"\"',;\\\n\r\0[]=#-/e"]


def mutant_of(data, pieces, reach, chance):
    """A copy with a few bytes changed, overwritten, repeated or cut off; mostly within the header."""
    mutant, places = bytearray(data), range(len(data))
    header = places[reach:] if reach and reach < 0 else places[:reach]
    for _ in range(chance.choice((1, 1, 2, 5))):
        place = chance.choice(header if chance.random() < 0.9 else places)
        piece = chance.choice(pieces) if chance.random() < 0.5 else chance.randbytes(1)
        if chance.random() < 0.03:
            mutant[place:place] = data[chance.choice(places) :][: chance.choice((1, 12, 100))]
        else:
            mutant[place : place + len(piece)] = piece
    return bytes(mutant[: chance.choice(places)] if chance.random() < 0.1 else mutant)


def outcome_of(target, path):
    """It is "read" or "refused", unless something is wrong."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, started = _peak_bytes(), time.process_time()
    faulthandler.dump_traceback_later(HUNG_SECONDS, exit=True)
    try:
        target.read(path)
        outcome = "read"
    except InputError as error:
        outcome = "refused" if path.name in str(error) else f"the file is not named in: {error}"
        if isinstance(error.__cause__, Warning):  # which users would see, and then go on
            outcome = _fault(error.__cause__)
    except Exception as error:
        outcome = _fault(error)
    if _peak_bytes() - before > MOST_BYTES:
        return "too much memory"
    return "too slow" if time.process_time() - started > MOST_SECONDS else outcome


def _fault(error):
    ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "site-packages" not in frame.filename]
    return f"{type(error).__name__} in {Path(ours[-1].filename).name}:{ours[-1].lineno}"


def _peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def fuzz(name, folder, rounds, seed):
    target, path, chance, outcomes = TARGETS[name], folder / f"file.{name}", random.Random(f"{seed} {name}"), Counter()
    target.write(path)
    target.read(path)
    data, pieces = path.read_bytes(), PUNCTUATION if name.endswith(("csv", "toml")) else EXTREMES
    for number in range(rounds):
        path.write_bytes(mutant := mutant_of(data, pieces, target.reach, chance))
        if (outcome := outcome_of(target, path)) not in ("read", "refused", *outcomes):
            (folder / f"{number}.{name}").write_bytes(mutant)
            print(f"{number}.{name}: {outcome}", file=sys.stderr)
        outcomes[outcome] += 1
    return outcomes


def main(folder, rounds, seed, *names):
    faulthandler.enable()
    warnings.simplefilter("error")
    tiff_windows._LARGE_STRIP = 1000
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + ADDRESS_SPACE,) * 2)
    Path(folder).mkdir(exist_ok=True)
    for name in names or TARGETS:
        print(json.dumps([name, fuzz(name, Path(folder), int(rounds), seed)]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
