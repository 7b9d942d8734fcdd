"""Frozen dataclasses that check and convert their arguments, and are never written into."""

import inspect
from dataclasses import fields
from typing import Any, TypeVar

Frozen = TypeVar("Frozen")


class Checked(type):
    """The metaclass of a dataclass whose constructor returns what its ``_checked`` method does.

    That method sees the arguments as they were given. It returns the object, or a `copy_with`
    their converted values. `dataclasses.replace` goes through it too.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)._checked()

    @property
    def __signature__(cls) -> inspect.Signature:
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def unchecked(kind: type[Frozen], **values: Any) -> Frozen:
    """Return a `Checked` object of ``values`` that need no check."""
    return type.__call__(kind, **values)


def copy_with(original: Frozen, **changes: Any) -> Frozen:
    """Return `dataclasses.replace` of a `Checked` object, for ``changes`` that need no check."""
    values = {field.name: getattr(original, field.name) for field in fields(original)}  # type: ignore[arg-type]
    return unchecked(type(original), **values | changes)
