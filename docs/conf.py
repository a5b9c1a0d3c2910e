"""Sphinx's settings for the manual, which `make docs` builds."""

from typing import Any

from typer.testing import CliRunner

from wassprop_gym.cli import app as wassprop

project = "wassprop-gym"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    # All inherited members but those of these classes.
    "inherited-members": "Wrapper,Env,VectorWrapper,VectorEnv,RecordConstructorArgs,BaseCallback,"
    "tuple,Generic,Sequence,BaseException",
}
napoleon_attr_annotations = False
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"


def _append_help(app: Any, page: str, source: list[str]) -> None:
    for command in wassprop.registered_commands if page == "commands" else ():
        name = command.callback.__name__.replace("_", "-")
        text = CliRunner().invoke(wassprop, [name, "--help"], prog_name="wassprop").output
        source[0] += f"\n## {name}\n\n```text\n{text}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _append_help)
