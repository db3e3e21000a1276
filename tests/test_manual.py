"""The README and the manual: their links lead somewhere, and the command line takes their commands."""

import re
import shlex
from pathlib import Path

import click
import pytest

from tilehdr.cli.main import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def found(pattern):
    """Each match in any page, with that page."""
    return [(page, match) for page in PAGES for match in re.findall(pattern, page.read_text("utf-8"), re.MULTILINE)]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_lead_somewhere():
    links = found(r"\]\((?!https?:)([^)]+)\)")
    assert links and [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_the_readme_links_to_every_page():
    readme, *manual = PAGES
    assert [page.name for page in manual if f"(docs/{page.name})" not in readme.read_text("utf-8")] == []


def commands_in_blocks():
    lines = (line for _, block in found(r"(?s)^```\w*\n(.*?)^```$") for line in block.splitlines())
    return sorted({line for line in lines if line.startswith("tilehdr ")})


@pytest.mark.parametrize("line", commands_in_blocks())
def test_a_command_parses(line):
    _, name, *words = shlex.split(line, comments=True)
    command = cli.get_command(click.Context(cli), name)
    assert command is not None
    command.make_context(name, words)  # raises on a flag, a choice or a number of arguments that it does not take
