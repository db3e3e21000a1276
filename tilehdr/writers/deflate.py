"""The compression of tiles: ISA-L's deflate, which is as small as libdeflate's in less than half the time."""

from typing import Any

from isal import isal_zlib

_HEAD = 16  # bytes


def deflate(data: Any) -> bytes:
    """A zlib stream of a contiguous buffer. The same data always give the same bytes.

    ISA-L's fast loop hashes its own address in place of a stream's second word, so about one stream in 5,000 would come
    out differently. A short first block goes through its slow loop, which does not.
    """
    view, compressor = memoryview(data).cast("B"), isal_zlib.compressobj(1)
    head = compressor.compress(view[:_HEAD]) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
    return b"".join([head, compressor.compress(view[_HEAD:]), compressor.flush()])
