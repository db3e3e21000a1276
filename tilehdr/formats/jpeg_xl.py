"""The bit depth of a JPEG XL image (ISO/IEC 18181), which imagecodecs does not tell."""

_CODESTREAM = b"\xff\x0a"
HEADER_BYTES = 4096  # enough for the boxes that come before a tile's codestream


class _Bits:
    """Reads fields from the least significant bit up."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def skip_size(self) -> None:
        small = self.take(1)
        self.take(5 if small else (9, 13, 18, 30)[self.take(2)])
        if not self.take(3):  # no aspect ratio, so the width follows
            self.take(5 if small else (9, 13, 18, 30)[self.take(2)])


def integer_depth(data: bytes) -> int | None:
    """The bits of a sample, from the start of a file. None for floats, and for what is no plain still image."""
    data = _codestream(data)
    if not data.startswith(_CODESTREAM):
        return None
    bits = _Bits(data[2:32])
    bits.skip_size()
    if bits.take(1):  # all fields have their defaults
        return 8
    if bits.take(1):  # extra fields: orientation, intrinsic size, preview and animation
        bits.take(3)
        if bits.take(1):
            bits.skip_size()
        if bits.take(2):
            return None
    if bits.take(1):
        return None
    choice = bits.take(2)
    return (8, 10, 12)[choice] if choice < 3 else 1 + bits.take(6)


def _codestream(data: bytes) -> bytes:
    """Skip the boxes of a container, if there is one."""
    while len(data) >= 8 and not data.startswith(_CODESTREAM):
        size, kind = int.from_bytes(data[:4], "big"), data[4:8]
        if kind in (b"jxlc", b"jxlp"):  # the whole codestream, or a numbered part
            return data[8 + 8 * (size == 1) + 4 * (kind == b"jxlp") :]
        data = data[max(size, 8) :]
    return data
