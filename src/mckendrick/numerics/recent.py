"""A small cache that belongs to one object."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values that were used last. Threads may share it: at worst a value is made twice."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        try:
            value = self._values.pop(key)
        except KeyError:
            pass
        else:
            self._values[key] = value
            return value
        self._values[key] = value = make()
        if len(self._values) > self._size:
            with suppress(KeyError, RuntimeError):  # another thread came first
                del self._values[next(iter(self._values))]
        return value
