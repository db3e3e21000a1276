"""The line in darktable's `luarc` that loads the panel. Every other byte of that file stays as it is."""

import os
import re
import shutil
import sys
from pathlib import Path

from tilehdr.errors import InputError
from tilehdr.storage.destination import staged

_MARK = b"-- added by `tilehdr darktable`"
_OUR_LINE = re.compile(rb"xpcall\(.*" + re.escape(_MARK) + rb"\r?\n?")
_PREAMBLE = re.compile(rb"(\xef\xbb\xbf)?(#.*\n)?")  # which Lua skips only at the very start


def default_folder() -> Path:
    """Where GLib, and so darktable, keeps settings. On macOS that is ~/.config too."""
    usual = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    return Path(os.environ.get("XDG_CONFIG_HOME") or usual or Path.home() / ".config") / "darktable"


def install(luarc: Path) -> bool:
    """Return whether the file changed. The line comes first, so that no error or `return` in the file skips it."""
    if not luarc.parent.is_dir():
        raise InputError(f"{luarc.parent}: no such folder. Start darktable once, or name its folder with --config-dir.")
    # The script stays in the package, so the two are always of one version. If it is gone, the other scripts still run.
    script, python = _lua_string(Path(__file__).with_name("panel.lua")), _lua_string(Path(sys.executable))
    line = b"xpcall(function() assert(loadfile(%b))(%b) end, print) %b\n" % (script, python, _MARK)
    return _rewrite(luarc, line)


def remove(luarc: Path) -> bool:
    """Return whether the file changed. One that held nothing else is deleted."""
    return _rewrite(luarc, b"")


def _rewrite(luarc: Path, line: bytes) -> bool:
    old = luarc.read_bytes() if luarc.exists() else b""
    new = _PREAMBLE.sub(lambda preamble: preamble[0] + line, _OUR_LINE.sub(b"", old), count=1)
    if new == old:
        return False
    if not new and not luarc.is_symlink():
        luarc.unlink()
        return True
    with staged(luarc.resolve()) as draft:  # A link into a folder of dotfiles stays a link.
        draft.write_bytes(new)
        if luarc.exists():
            shutil.copymode(luarc, draft)
    return True


def _lua_string(path: Path) -> bytes:
    return b'"%b"' % re.sub(rb'[\x00-\x1f"\\]', lambda char: b"\\%03d" % ord(char[0]), os.fsencode(path))
