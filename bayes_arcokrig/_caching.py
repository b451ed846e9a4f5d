"""Objects that keep large results for reuse, but do not carry them into pickles."""

from functools import cached_property
from typing import Any


class Caching:
    """Leaves every `cached_property` out of pickles and copies. They are computed again."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
