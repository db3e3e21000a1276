-- tilehdr's panel in darktable's lighttable. `tilehdr darktable` adds the line to luarc that loads it.
-- It writes the selection to a job file, starts job.py on that, and follows what that prints.

local python = ...
local dt = require "darktable"

local ACTIONS = {
  {command = "merge", label = "merge", tooltip = "merge the selected frames into one HDR image"},
  {command = "batch", label = "merge each bracket", tooltip = "find the brackets in the selection, and merge each"},
  {command = "panorama", label = "stitch panorama", tooltip = "merge the bracket of each position, and stitch them"},
}
local POLL_MS, START_MS = 200, 1500
local IS_WINDOWS = dt.configuration.running_os == "windows"

local widgets = {buttons = {}}
local running -- the one job that is under way

-- Text for other programs

local function toml_string(text)
  return '"' .. text:gsub('[\0-\31\127"\\]', function(char) return ("\\u%04x"):format(char:byte()) end) .. '"'
end

local function shell_word(text)
  return IS_WINDOWS and '"' .. text .. '"' or "'" .. text:gsub("'", [['\'']]) .. "'"
end

local function fields_of(line)
  local fields = {}
  for field in line:gmatch("[^\t]+") do
    fields[#fields + 1] = field:gsub("%%(%x%x)", function(hex) return string.char(tonumber(hex, 16)) end)
  end
  return fields
end

-- Python gives a path back with the system's own separators.
local function path_key(path)
  return IS_WINDOWS and path:gsub("\\", "/") or path
end

-- The library

-- Duplicates share a file. Returns the files in order, and the images of each.
local function selected_files()
  local files, images = {}, {}
  for _, image in ipairs(dt.gui.selection()) do
    local file = path_key(image.path .. "/" .. image.filename)
    if not images[file] then
      files[#files + 1], images[file] = file, {}
    end
    table.insert(images[file], image)
  end
  return files, images
end

local function import(output, frames)
  local result = assert(dt.database.import(output), output .. " was written, but darktable could not import it.")
  local rating = -1 -- rejected
  for _, frame in ipairs(frames) do
    rating = math.max(rating, frame.rating)
    for _, tag in ipairs(dt.tags.get_tags(frame)) do
      if not tag.name:find("^darktable|") then dt.tags.attach(tag, result) end
    end
    -- Its whole group comes along, so that a RAW file keeps its JPEG and its earlier results.
    if frame.group_leader.id ~= result.id then
      for _, member in ipairs(frame:get_group_members()) do member:group_with(result) end
    end
  end
  result:make_group_leader()
  result.rating = rating
end

-- A job

local function say(job, message)
  table.insert(job.messages, message)
  widgets.messages.text = table.concat(job.messages, "\n")
  widgets.messages.visible = true
  dt.print(message)
end

-- In whole hundredths, since Lua writes a float with the locale's decimal comma.
local function strength()
  return math.floor(widgets.strength.value * 100 + 0.5)
end

local function write_job_file(path, command, files)
  local file = assert(io.open(path, "wb"))
  file:write(('command = "%s"\npreset = "%s"\nformat = "%s"\nstrength = %de-2\ninput = [\n'):format(
    command, widgets.preset.value, widgets.format.value, strength()))
  for _, name in ipairs(files) do file:write("  ", toml_string(name), ",\n") end
  file:write("]\n")
  assert(file:close())
end

-- The whole lines that have been added to one of the job's files since the last call.
local function new_lines(job, suffix)
  local file, text = io.open(job.stem .. suffix, "rb"), ""
  if file then
    local start = file:seek("set", job.offsets[suffix] or 0)
    text = file:read("a"):match("^.*\n") or ""
    job.offsets[suffix] = start + #text
    file:close()
  end
  return text:gmatch("[^\r\n]+")
end

local function follow(job)
  for line in new_lines(job, ".out") do
    local fields = fields_of(line)
    if fields[1] == "progress" and not job.cancelled then
      job.bar.percent = tonumber(fields[2]) / 100
      widgets.status.label = fields[3]
    elseif fields[1] == "result" then
      local frames = {}
      for index = 3, #fields do
        for _, image in ipairs(job.images[path_key(fields[index])]) do frames[#frames + 1] = image end
      end
      local imported, fault = pcall(import, fields[2], frames)
      if imported then job.results = job.results + 1 else say(job, "Error: " .. tostring(fault)) end
    end
  end
  for line in new_lines(job, ".err") do
    if not job.cancelled then say(job, line) end
  end
end

local function cancel()
  if running then
    running.cancelled = true
    os.remove(running.stem .. ".toml")
  end
end

local function run(job, command, files)
  write_job_file(job.stem .. ".toml", command, files)
  local function word(suffix) return shell_word(job.stem .. suffix) end
  local line = ("%s -P -m tilehdr.cli.darktable.job --quiet %s >%s 2>%s"):format(
    shell_word(python), word(".toml"), word(".out"), word(".err"))
  dt.control.dispatch(function()
    job.status = dt.control.execute(IS_WINDOWS and '"' .. line .. '"' or line) -- cmd.exe drops the outer quotes
  end)
  repeat
    dt.control.sleep(POLL_MS)
    if dt.control.ending then return end
    local ended = job.status ~= nil
    follow(job)
    if job.cancelled then widgets.status.label = "cancelling" end
  until ended
  if job.status ~= 0 and not job.cancelled and #job.messages == 0 then
    say(job, "Error: tilehdr was ended by the system, perhaps for lack of memory.")
  end
end

local function show_busy(busy)
  for _, button in ipairs(widgets.buttons) do button.sensitive = not busy end
  widgets.cancel.sensitive = busy
end

local function start(action)
  if not widgets.messages then return end -- a shortcut, before the panel is there
  local files, images = selected_files()
  if running then return dt.print("tilehdr is still at work") end
  if #files == 0 then return dt.print("select the frames first") end
  local stem = ("%s/tilehdr-%d-%d"):format(dt.configuration.cache_dir, os.time(), math.random(1 << 30))
  local job = {stem = stem, images = images, messages = {}, offsets = {}, results = 0}
  running = job
  for name, value in pairs({preset = widgets.preset.value, format = widgets.format.value, strength = strength()}) do
    dt.preferences.write("tilehdr", name, "string", tostring(value))
  end
  show_busy(true)
  widgets.messages.visible = false
  widgets.status.label = "starting"
  job.bar = dt.gui.create_job("tilehdr: " .. action.label, true, cancel)

  local finished, fault = pcall(run, job, action.command, files)
  for _, suffix in ipairs({".toml", ".out", ".err"}) do os.remove(stem .. suffix) end
  if dt.control.ending then return end
  if not finished then say(job, "Error: " .. tostring(fault)) end
  local outcome = job.cancelled and "cancelled" or job.status == 0 and "done" or "failed"
  outcome = ("%s: %d imported"):format(outcome, job.results)
  job.bar.valid = false
  widgets.status.label = outcome
  dt.print("tilehdr " .. outcome .. (#job.messages > 0 and "; see the messages in its panel" or ""))
  show_busy(false)
  running = nil
end

-- The panel

local function add_choice(label, tooltip, default, choices)
  widgets[label] = dt.new_widget("combobox") {label = label, tooltip = tooltip, table.unpack(choices)}
  widgets[label].selected = default
  for index, choice in ipairs(choices) do
    if choice == dt.preferences.read("tilehdr", label, "string") then widgets[label].selected = index end
  end
end

local function add_panel()
  add_choice("preset", "trade speed against quality", 2, {"fast", "balanced", "best"})
  add_choice("format", "a DNG is developed as a RAW file is, but cannot hold a huge panorama", 1, {"dng", "exr", "tif"})
  widgets.strength = dt.new_widget("slider") {
    label = "strength", tooltip = "how hard to denoise; 0 only merges",
    hard_min = 0, hard_max = 10, soft_min = 0, soft_max = 2, step = 0.05, digits = 2,
  }
  widgets.strength.value = (tonumber(dt.preferences.read("tilehdr", "strength", "string")) or 100) / 100
  for index, action in ipairs(ACTIONS) do
    widgets.buttons[index] = dt.new_widget("button") {
      label = action.label, tooltip = action.tooltip, clicked_callback = function() start(action) end,
    }
  end
  widgets.cancel = dt.new_widget("button") {label = "cancel", sensitive = false, clicked_callback = cancel}
  widgets.status = dt.new_widget("label") {label = "select the frames", ellipsize = "end"}
  widgets.messages = dt.new_widget("text_view") {editable = false}

  local rows = {orientation = "vertical", widgets.preset, widgets.strength, widgets.format, table.unpack(widgets.buttons)}
  for _, widget in ipairs({widgets.cancel, widgets.status, widgets.messages}) do rows[#rows + 1] = widget end
  local place = {[dt.gui.views.lighttable] = {"DT_UI_CONTAINER_PANEL_RIGHT_CENTER", 900}}
  dt.register_lib("tilehdr", "tilehdr", true, false, place, dt.new_widget("box")(rows))
  widgets.messages.visible = false
end

dt.register_event("tilehdr", "exit", cancel)
for _, action in ipairs(ACTIONS) do
  dt.register_event("tilehdr " .. action.command, "shortcut", function() start(action) end, "tilehdr: " .. action.label)
end
-- darktable hangs if a panel is added while it is still starting, or while another view is shown.
dt.control.dispatch(function()
  repeat
    dt.control.sleep(START_MS)
    if dt.control.ending then return end
  until dt.gui.current_view().id == "lighttable"
  add_panel()
end)
