"""Faults that users of other mergers have met, each from files to result.

Unless a test says otherwise, the input is three 256×256 RGGB 14-bit DNGs, black 512, at −2, 0 and +2 EV.
"""

import pytest

from tests.support.faults import Bench


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)
