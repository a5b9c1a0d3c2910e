"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
from typer.main import get_command

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FOLDERS = {"wassprop_gym": ROOT / "wassprop_gym", "wassprop_gym.envs": ROOT / "envs"}


def read(path):
    return path.read_text(encoding="utf-8")


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run_commands(block):
    """Run the `wassprop` lines. Each must end with status 0, or as its comment says."""
    for line in block.splitlines():
        if line.startswith("wassprop "):
            stated = re.search(r"# status (\d)", line)
            command, _, appended = line.partition(" >> ")
            run = wassprop(*shlex.split(command, comments=True)[1:])
            if appended:
                Path(appended).write_text(read(Path(appended)) + run.out, encoding="utf-8")
            assert run.status == (int(stated[1]) if stated else 0), (line, run)


@each_page([page for page in PAGES if BLOCK.search(read(page))])
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = read(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            lines_before = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(lines_before + code, str(page), "exec"), names)
        elif language == "toml":  # its first line names the file, in a comment
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        else:
            assert language == "sh", f"a block in {language!r} would not be checked"
            run_commands(code)


@pytest.mark.parametrize(
    "module",
    [
        ".".join([package, *path.relative_to(folder).with_suffix("").parts])
        for package, folder in FOLDERS.items()
        for path in sorted(folder.rglob("*.py"))
        if ">>> " in read(path)
    ],
)
def test_the_examples_in_docstrings_run(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert failed == 0 < attempted


@each_page(PAGES)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", BLOCK.sub("", read(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", read(target)), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, (path, anchor)


def missing_from(section, names):
    """Return the names that no code span has, under this heading of the reference."""
    text = read(ROOT / "docs" / "reference.md").split(f"\n## {section}\n")[1].split("\n## ")[0]
    spans = " ".join(re.findall(r"`([^`]+)`", BLOCK.sub("", text)))
    return [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", spans)]


def test_the_reference_has_every_public_name():
    assert missing_from("API", [*wp.__all__, *wp.envs.__all__]) == []


def test_the_reference_has_every_info_key():
    _, info = wp.envs.shield(gym.make("wassprop/Navigation-v0")).reset(seed=0)
    assert missing_from("Info", ["cost", *info["safety"]]) == []


def test_the_reference_has_every_command_and_option():
    commands = get_command(app).commands
    options = {name for each in commands.values() for word in each.params for name in word.opts}
    flags = [name for name in options if name.startswith("--")]
    assert missing_from("Command line", [*commands, *flags]) == []
