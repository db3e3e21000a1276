"""Debian's darktable on a virtual screen, told what to do through Lua."""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress

from tests.support.jobs import command_json

SCREEN = (1400, 900)
# Comes before the panel, and keeps what it makes: its toasts, and its widgets by their label or else their kind.
_WATCHER = """
dt = require "darktable"
io.open(os.getenv("REQUESTS") .. "/started", "w"):close()
widgets, toasts = {}, {}
local new_widget, toast = dt.new_widget, dt.print
dt.print = function(text) toasts[#toasts + 1] = text; toast(text) end
dt.new_widget = function(kind)
  return function(fields)
    local name = kind ~= "label" and fields.label or kind
    widgets[name] = new_widget(kind)(fields)
    return widgets[name]
  end
end
"""
# Runs each request that appears in the folder, and answers in a file.
_SERVER = """
dt.control.dispatch(function()
  local folder = os.getenv("REQUESTS")
  repeat dt.control.sleep(100) until pcall(function() return assert(dt.gui.libs.tilehdr) end)
  while not dt.control.ending do
    local request = io.open(folder .. "/request")
    if request then
      local source = request:read("a")
      request:close()
      os.remove(folder .. "/request")
      local ok, answer = pcall(function() return assert(load(source))() end)
      local file = io.open(folder .. "/draft", "w")
      file:write(ok and "+" or "-", type(answer) == "table" and table.concat(answer, "\\0") or tostring(answer))
      file:close()
      os.rename(folder .. "/draft", folder .. "/answer")
    end
    dt.control.sleep(30)
  end
end)
"""
_SETTINGS = {
    "ui/show_welcome_screen": "FALSE",
    "ui/performance_configuration_version_completed": 1000,
    "ui_last/window_w": SCREEN[0],
    "ui_last/window_h": SCREEN[1],
    "plugins/lighttable/tilehdr/expanded": "TRUE",
    "plugins/lighttable/images_in_row": 4,
    "lua/_scripts_install/dont_show": "TRUE",
    "opencl": "FALSE",
}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "darktable did not get there in time"
        time.sleep(0.05)
    return value


def text(value):
    """As a Lua string."""
    return '"' + "".join(f"\\{byte:03}" for byte in os.fsencode(value)) + '"'


class Darktable:
    def __init__(self, folder, process, environment):
        self.folder, self.process, self.environment = folder, process, environment

    def lua(self, source):
        """What the code returns, as text. A table's items are parted by NUL."""
        (self.folder / "next").write_text(source)
        (self.folder / "next").rename(self.folder / "request")
        answer = self.folder / "answer"
        wait_for(lambda: answer.exists() or self.process.poll() is not None)
        assert answer.exists(), (self.folder / "log").read_text()
        said = answer.read_bytes().decode()
        answer.unlink()
        assert said[0] == "+", said
        return said[1:]

    def select(self, files):
        """Import these files, and select only them."""
        images = ", ".join(f"dt.database.import({text(file)})" for file in files)
        self.lua(f"dt.gui.selection({{{images}}})")

    def of_image(self, file, source):
        """What the code returns, with `image` as that of a file in the library."""
        search = f"for _, each in ipairs(dt.database) do if tostring(each) == {text(file)} then image = each end end"
        return self.lua(f"local image {search} assert(image, 'not in the library') {source}")

    def press(self, label):
        self.lua(f"toasts = {{}} assert(widgets[{text(label)}].sensitive)")
        self.lua(f"dt.control.dispatch(widgets[{text(label)}].clicked_callback)")

    def outcome(self):
        """Wait for the job's end, and return the status that the panel then shows."""
        wait_for(lambda: self.lua("return toasts[#toasts]").startswith("tilehdr "))
        return self.lua("return widgets.label.label")

    def messages(self):
        return self.lua("return widgets.text_view.visible and widgets.text_view.text or ''")

    def screenshot(self, path):
        from PIL import ImageGrab

        ImageGrab.grab(xdisplay=self.environment["DISPLAY"]).save(path)


@contextmanager
def started(folder, program):
    """With the panel installed in a new configuration."""
    (config := folder / "config").mkdir()
    command_json("darktable", "--config-dir", config)
    (config / "luarc").write_bytes(_WATCHER.encode() + (config / "luarc").read_bytes())
    with ExitStack() as stack:
        words = [program("Xvfb"), "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "{}x{}x24".format(*SCREEN)]
        screen = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
        stack.callback(screen.terminate)
        places = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME", "REQUESTS"), str(folder))
        environment = os.environ | places | {"DISPLAY": f":{int(screen.stdout.readline())}", "LANG": "C.UTF-8"}
        # Neither the desktop's bus nor its screen, should the tests run on one.
        environment |= {"DBUS_SESSION_BUS_ADDRESS": "disabled:", "NO_AT_BRIDGE": "1", "GDK_BACKEND": "x11"}
        words = [program("darktable"), "--configdir", config, "-d", "lua", "--luacmd", _SERVER]
        words += [word for name, value in _SETTINGS.items() for word in ("--conf", f"{name}={value}")]
        log = stack.enter_context((folder / "log").open("w"))
        # On a busy machine darktable 4.2 may deadlock in its own luarc, before it reads the user's.
        for _ in range(5):
            process = stack.enter_context(subprocess.Popen(words, env=environment, stdout=log, stderr=log))
            stack.callback(process.kill)
            with suppress(AssertionError):
                wait_for((folder / "started").exists, 30)
                break
            process.kill()
            process.wait()
        yield Darktable(folder, process, environment)
