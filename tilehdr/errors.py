"""The exceptions that the library raises."""


class TilehdrError(Exception):
    """A job failed. The message gives the cause and the remedy."""


class InputError(TilehdrError, ValueError):
    """A file, array or setting cannot be used. The message names it, the cause and the remedy."""


class ResourceError(TilehdrError):
    """There is too little memory or disk. The message gives what is needed and what there is."""
