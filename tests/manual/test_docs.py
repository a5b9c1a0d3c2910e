"""The manual's code runs, its links lead somewhere, and its API pages are complete."""

import doctest
import importlib
import inspect
import os
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
from PIL import Image
from typer.main import get_command

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FOLDERS = {"wassprop_gym": ROOT / "wassprop_gym", "wassprop_gym.envs": ROOT / "envs"}


def read(path):
    return path.read_text(encoding="utf-8")


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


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
        elif language == "sh":
            run_commands(code)
        else:
            assert language == "{toctree}", f"a block in {language!r} would not be checked"
    for name in re.findall(r"\]\(\.\./pictures/(.*)\)", text):  # a tutorial draws its own
        with Image.open(name) as drawn:
            if os.environ.get("WASSPROP_REDRAW"):
                drawn.convert("RGB").quantize(64).save(PICTURES / name, optimize=True)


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


def test_the_api_pages_have_every_public_name():
    pages = "".join(read(path) for path in (ROOT / "docs" / "api").glob("*.rst"))
    listed = re.findall(r"^\.\. auto\w+:: (?:wassprop_gym\.)?(\w+)(?:\(\))?$", pages, re.MULTILINE)
    assert set(wp.__all__) <= set(listed)


@pytest.mark.parametrize(
    "public",
    [
        pytest.param(getattr(module, name), id=f"{module.__name__}.{name}")
        for module in (wp, wp.envs, wp.sb3, wp.vector)
        for name in module.__all__
        if callable(getattr(module, name))
    ],
)
def test_a_public_name_has_its_arguments_its_result_and_an_example(public):
    text = inspect.getdoc(public)
    assert ">>> " in text
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert "Returns:" in text or signature.return_annotation in (None, "None")
        assert [name for name in signature.parameters if not re.search(rf"\b{name}\b", text)] == []


def test_the_manual_has_every_info_key():
    _, info = wp.envs.shield(gym.make("wassprop/Navigation-v0")).reset(seed=0)
    text = read(ROOT / "docs" / "info.md")
    assert [key for key in info["safety"] if f"`{key}`" not in text] == []


def test_every_option_has_its_help():
    for command in get_command(app).commands.values():
        assert "Example: wassprop" in command.help
        assert [each.name for each in command.params if not each.help] == []
