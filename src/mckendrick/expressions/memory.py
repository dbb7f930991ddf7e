"""Answers about expression graphs, kept for the next model that has the same parts."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_CACHES: list[Any] = []


def remembered(size: int) -> Callable[[Function], Function]:
    """Keep so many answers, which must be enough for one large model."""

    def decorated(function: Function) -> Function:
        _CACHES.append(lru_cache(maxsize=size)(function))
        return cast(Function, _CACHES[-1])

    return decorated


def forget() -> None:
    """For long series of small models: the caches would keep thousands of their graphs alive."""
    for cache in _CACHES:
        cache.cache_clear()
