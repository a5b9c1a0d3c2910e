"""Let `env.spec.to_json()` hold systems, specifications and balls."""

import dataclasses
import json
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec, load_env_creator
from gymnasium.utils import RecordConstructorArgs


@dataclasses.dataclass
class PortableSpec(EnvSpec):
    """An `EnvSpec` whose JSON `EnvSpec.from_json` and `gymnasium.make` turn into the same stack.

    It stays of this class when outer wrappers copy it.
    """

    state_dim: int | None = None

    def to_json(self) -> str:
        plain = {field.name: getattr(self, field.name) for field in _FIELDS}
        plain["additional_wrappers"] = tuple(map(self._as_data, self.additional_wrappers))
        return EnvSpec(**plain).to_json()

    def _as_data(self, wrapper: WrapperSpec) -> WrapperSpec:
        from wassprop_gym.files.arguments import describe_argument

        arguments = {}
        for name, value in (wrapper.kwargs or {}).items():
            try:
                arguments[name] = describe_argument(value, self.state_dim)
            except TypeError as error:
                raise TypeError(
                    f"the argument {name} of {wrapper.name} cannot be written as JSON: {error}; "
                    "write the spec of the environment beneath, and wrap it again after loading"
                ) from None
        if _is_json(wrapper.kwargs):
            return wrapper
        order = {"entry_point": wrapper.entry_point, "arguments": arguments}
        return WrapperSpec(wrapper.name, f"{__name__}:rebuild", order)


_FIELDS = [field for field in dataclasses.fields(EnvSpec) if field.init]


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def rebuild(env: gym.Env[Any, Any], entry_point: str, arguments: dict[str, Any]) -> Any:
    """Apply a wrapper whose arguments were written as JSON. Stored specs name this function."""
    from wassprop_gym.files.arguments import build_argument

    return load_env_creator(entry_point)(env=env, **build_argument(arguments))


class Arguments(dict[str, Any]):
    """A wrapper's arguments. Copies of a spec share them, as they may hold locks or devices."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Arguments":
        return Arguments(self)


class PortableWrapper(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper with a `PortableSpec`. `recipe`, if set, is a shorter way to make it again."""

    recipe: WrapperSpec | None = None
    _state_dim: int | None = None

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium's `EnvSpec` of the wrapped environment, or None if it has none.

        Its `to_json()` also holds the wrapper's system, specification and noise. For an argument
        that is code, such as a `backup`, it raises a `TypeError` that names the argument.
        """
        self._saved_kwargs = Arguments(self._saved_kwargs)
        inherited = super().spec
        if inherited is None:
            return None
        spec = PortableSpec(**{field.name: getattr(inherited, field.name) for field in _FIELDS})
        spec.state_dim = self._state_dim or getattr(inherited, "state_dim", None)
        if self.recipe is not None:
            recipe = dataclasses.replace(self.recipe, kwargs=Arguments(self.recipe.kwargs or {}))
            spec.additional_wrappers = (*spec.additional_wrappers[:-1], recipe)
        return spec
