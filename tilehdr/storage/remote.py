"""What the work store and the outputs both need to know about the places that they are written to."""

from typing import Any

from tilehdr.errors import InputError

DISK_FULL = ("ENOSPC", "EDQUOT", "EFBIG")  # by name, since not every system has them all


def remote(url: str) -> tuple[Any, str]:
    """A URL's file system and path. It remembers no listing, since other processes write there too."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url} cannot be opened: {error}. For S3, install tilehdr[s3].") from error
