"""A small cache."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """The few most recently used of some costly things."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        item = self._items.pop(key) if key in self._items else make()
        self._items[key] = item
        if len(self._items) > self._size:
            del self._items[next(iter(self._items))]
        return item
