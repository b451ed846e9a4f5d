"""Objects that keep large results for reuse, but do not carry them into pickles."""

import functools
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """As in Python 3.12. That of 3.11 has one lock for all instances, on which threads wait,
        and which a forked process may inherit while it is held."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            # Assigned last, since a subclass's property may have read and cached its parent's.
            value = vars(instance)[self.attrname] = self.func(instance)
            return value


class Caching:
    """Leaves every `cached_property` out of pickles and copies. They are computed again."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
