"""The scenarios that come with the package."""

import importlib.util
import tomllib
from pathlib import Path

from wassprop_gym.files.atomic import StrPath, require_writable, write_atomic
from wassprop_gym.files.tables import suggest

_FOLDER = Path(__file__).with_name("scenarios")


def builtin_scenarios() -> dict[str, Path]:
    """Return the file of each built-in scenario, by name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def builtin_weights_folder() -> Path:
    """Return the folder of the benchmark systems, whose weights the built-in scenarios share."""
    spec = importlib.util.find_spec("wassprop_gym.envs")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent


def describe_builtin(name: str) -> str:
    """Return a built-in scenario's description."""
    return str(tomllib.loads(builtin_scenarios()[name].read_text("utf-8"))["description"])


def copy_scenario(name: str, destination: StrPath = ".", *, overwrite: bool = False) -> list[Path]:
    """Copy a built-in scenario and its weights to a file or into a folder, and return the copies.

    If a file with other content is in the way, nothing is written unless `overwrite` is set.
    """
    known = builtin_scenarios()
    if name not in known:
        raise ValueError(f"no built-in scenario is called {name!r}; {suggest(name, known)}")
    target = Path(destination)
    if target.is_dir() or str(destination).endswith(("/", "\\")):
        target /= known[name].name
    contents = {target: known[name].read_bytes()}
    if weights := tomllib.loads(contents[target].decode())["dynamics"].get("weights"):
        contents[target.with_name(weights)] = (builtin_weights_folder() / weights).read_bytes()
    for path, content in contents.items():
        require_writable(path)
        if path.is_file() and not overwrite and path.read_bytes() != content:
            raise ValueError(f"{path} exists; choose another place, or replace it with --force")
    for path, content in contents.items():
        write_atomic(path, content)
    return list(contents)
