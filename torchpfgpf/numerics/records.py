"""Named tuples that every accepted version of torch's compiler can follow.

Torch 2.8 cannot trace their own ``_replace``, a property or a slice of one. Nor can it
trace ``suppress``, or ``isinstance`` of a union, so a step uses none of these.
"""

from typing import Any, TypeVar

Kind = TypeVar("Kind")


def traceable(kind: type[Kind]) -> type[Kind]:
    fields = kind._fields  # type: ignore[attr-defined]

    places = {name: place for place, name in enumerate(fields)}

    def replace(self: Any, **changes: Any) -> Any:
        values = list(self)
        for name, value in changes.items():
            values[places[name]] = value
        return kind(*values)

    kind._replace = replace  # type: ignore[attr-defined]
    return kind
