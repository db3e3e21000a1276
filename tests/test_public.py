"""What users may rely on. Adding to these lists is a decision; taking from them breaks someone."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

import tilehdr
from tilehdr.cli.main import cli

MESSAGES = "-q --quiet -v --verbose --json"
LOOK = "--white-balance --colour-space --tone --ev --compression --detail --depth --quality --ultra-hdr --max-side"
LIGHT = """--preset --strength --crop --wrap --align --no-align --keep-hot-pixels --exposures --pattern --black --white
    --raw-size --packing
    --gamma --method --patch --neighbours --search --h --tau --components --similarity --no-similarity --weighting
    --fill-clipped --no-fill-clipped --camera-profile"""
MACHINE = "--memory --workers --tile --work-dir"
STORED = "-o --output --plan-only --keep-work --scheduler --overwrite"
JOB = f"{STORED} {LIGHT} {LOOK} {MACHINE} {MESSAGES}"
CANVAS = "--projection --scale --preview --project --save-project"
FLAGS = {
    "merge": f"{JOB} --reference --report",
    "batch": f"{JOB} --reference --format --size --match --dry-run",
    "panorama": f"{JOB.replace('--crop --wrap', '')} --reference --report --size {CANVAS}",
    "video": f"{JOB} --window --step --frames --skip-corrupt --fps --codec",
    "render": f"{STORED} --memory --workers --work-dir {LOOK} {MESSAGES}",
    "info": f"-o --output --reference {LIGHT} {MACHINE} {MESSAGES}",
    "demo": f"-o --output --overwrite {MESSAGES}",
    "darktable": f"--remove --config-dir {MESSAGES}",
    "run": "",
    "part": f"--of {MESSAGES}",
    "status": MESSAGES,
    "finish": MESSAGES,
}


def flags_of(name):
    options = (each for each in cli.get_command(click.Context(cli), name).params if isinstance(each, click.Option))
    return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}


def test_the_public_names_are_few_and_documented():
    assert tilehdr.__all__ == [
        "InputError",
        "Panorama",
        "ResourceError",
        "Result",
        "Settings",
        "TilehdrError",
        "merge",
        "panorama",
        "stream",
        "video",
    ]
    assert all(getattr(tilehdr, name).__doc__ for name in tilehdr.__all__)
    assert re.match(r"\d+\.\d+", tilehdr.__version__) and (Path(tilehdr.__file__).parent / "py.typed").exists()


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("merge", "frames output settings client progress changes"),
        ("panorama", "card output settings client progress changes"),
        ("Panorama", "outputs shape projection positions from_grid left_out seconds warnings"),
        ("video", "clip output settings client progress changes"),
        ("stream", "clip settings changes"),
        ("Result", "outputs shape frames reference exposures seconds warnings _light"),
    ],
)
def test_the_parameters(name, parameters):
    assert list(inspect.signature(getattr(tilehdr, name)).parameters) == parameters.split()


@pytest.mark.parametrize(("name", "methods"), [("Settings", []), ("Result", ["to_xarray"]), ("Panorama", [])])
def test_the_classes_have_no_other_public_members(name, methods):
    kind = getattr(tilehdr, name)
    known = {each.name for each in fields(kind)}
    assert [member for member in dir(kind) if not member.startswith("_") and member not in known] == methods


def test_the_commands():
    assert cli.list_commands(click.Context(cli)) == list(FLAGS)


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags_are_these_and_the_reference_has_each(name):
    reference = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")
    assert flags_of(name) == set(FLAGS[name].split())
    assert [flag for flag in flags_of(name) if f"`{flag}`" not in reference] == []


def test_each_setting_is_a_flag_of_merge():
    assert {f"--{setting.name.replace('_', '-')}" for setting in fields(tilehdr.Settings)} <= flags_of("merge")
