"""The classical HDR weighting functions, for a linear sensor whose values run from 0 at black to 1 at white."""

from collections.abc import Callable

import numpy as np

WEIGHTINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    # Buades, Martorell and Sánchez-Beeckman (2022): level, except near both ends.
    "paper": lambda value: 1 - np.square(np.square(np.square(2 * value - 1) * (2 * value - 1))),
    # Debevec and Malik (1997): a hat.
    "debevec-malik": lambda value: 1 - np.abs(2 * value - 1),
    # Mitsunaga and Nayar (1999): the value times the slope of the response, which is level until it clips.
    "mitsunaga-nayar": lambda value: np.where(value < 1, value, 0),
    # Mann and Picard (1995): that slope alone.
    "mann-picard": lambda value: np.where(value < 1, np.ones_like(value), 0),
}
