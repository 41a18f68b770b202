"""Members that were never meant for users, but that a release showed without an underscore."""

import warnings
from inspect import getattr_static
from typing import Any, ClassVar


class Renamed:
    """Each of a class's `_were_public` names stands for the same with an underscore.

    It still works, with a warning, and a subclass may still override it. But `dir` leaves it out.
    """

    _were_public: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in cls._were_public:
            if name in vars(cls):
                setattr(cls, f"_{name}", vars(cls)[name])
            elif cls.__module__.startswith(f"{__package__}."):
                setattr(cls, name, _OldName(cls, name))

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in self._were_public]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {f"_{k}" if k in self._were_public else k: value for k, value in state.items()}
        getattr(super(), "__setstate__", vars(self).update)(state)


class _OldName:
    """It finds its own class's member, so that an override can call it through ``super()``."""

    def __init__(self, owner: type, name: str) -> None:
        self.owner, self.name = owner, f"_{name}"

    def __get__(self, instance: Any, kind: type | None = None) -> Any:
        if instance is None:
            return getattr(self.owner, self.name)
        message = f"{self.owner.__name__}.{self.name[1:]} is internal to torchpfgpf"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        found = vars(instance).get(self.name, getattr_static(self.owner, self.name))
        return found.__get__(instance) if hasattr(found, "__get__") else found

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.name, value)
