"""A graph that is built when it is first used, since libpysal takes over a second to import.

Most scripts only hand their graph to an effect, which reads the links that it was made from.
"""

from collections.abc import Callable
from functools import cache
from threading import RLock
from typing import Any

_LOCK = RLock()
# Python looks these up on the class, so they do not pass through `__getattribute__`.
_OPERATORS = "repr len getitem eq ne lt le gt ge and or xor iand ior setattr delattr"


class Deferred:
    """Turns into what ``build`` returns at its first use, and passes for one before."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, source: Any, build: Callable[[], Any]) -> None:
        _state(self).update(source=source, build=cache(build))

    def __getattribute__(self, name: str) -> Any:
        with _LOCK:
            if type(self) is Deferred:
                built = _state(self)["build"]()
                if name == "__class__":  # `isinstance` heeds it only while the type is another.
                    return type(built)
                object.__setattr__(self, "__dict__", vars(built))
                object.__setattr__(self, "__class__", type(built))
        return getattr(self, name)


def _state(value: Deferred) -> dict[str, Any]:
    return object.__getattribute__(value, "__dict__")


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *arguments: getattr(self, name)(*arguments)


for _name in _OPERATORS.split():
    setattr(Deferred, f"__{_name}__", _forwarded(f"__{_name}__"))


def source_of(value: Any) -> Any:
    """What a graph that is still deferred was made from; any other value as it is."""
    with _LOCK:
        return _state(value)["source"] if type(value) is Deferred else value
