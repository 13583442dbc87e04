"""Hand a tuple of many arrays to helpers by its address.

Numba spells out every field of every array in each call, and compiling those lists takes longer
than compiling the arithmetic. Once the helpers are merged into their kernel, the address is gone.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)


class Reference(types.Type):
    """The address of a tuple, whose items are read as those of the tuple itself are."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        target = manager.lookup(reference.target).get_value_type()
        super().__init__(manager, reference, target.as_pointer())


@intrinsic
def by_reference(typing: Any, value: Any) -> Any:
    """Give a reference to a named tuple. It is valid until the caller returns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return Reference(value)(value), emit


def _as_read(item: Any) -> Any:
    return Reference(item) if isinstance(item, types.UniTuple) else item


def _read(builder: Any, pointer: Any, place: Any, item: Any) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, place)
    return address if isinstance(item, types.UniTuple) else builder.load(address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return _as_read(reference.target[reference.target.fields.index(name)])


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    place = reference.target.fields.index(name)
    return _read(builder, pointer, place, reference.target[place])


@type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    def typer(reference: Any, place: Any) -> Any:
        return reference.target.dtype if isinstance(reference, Reference) else None

    return typer


@lower_builtin(operator.getitem, Reference, types.Integer)
def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _read(builder, args[0], args[1], signature.return_type)
