"""Passing a named tuple by its address in compiled code, for `compiler.by_reference`.

numba passes every word of every array in a tuple as an argument of its own. For a workspace that
is hundreds, which slows each call, and takes most of the time to compile.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing import templates

_FIELD = ir.IntType(32)


class Reference(types.Type):
    def __init__(self, of: Any) -> None:
        self.of = of
        super().__init__(f"Reference({of})")

    @property
    def key(self) -> Any:
        return self.of

    @property
    def mangling_args(self) -> Any:
        return self.of.instance_class.__name__, ()


@extending.register_model(Reference)
class _Address(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.of).get_value_type().as_pointer())


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        field = kind.of[kind.of.fields.index(name)]
        return Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@imputils.lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    index = kind.of.fields.index(name)
    place = builder.gep(address, [_FIELD(0), _FIELD(index)], inbounds=True)
    is_nested = isinstance(kind.of[index], types.BaseNamedTuple)
    return place if is_nested else _load(builder, place, context.get_value_type(kind.of[index]))


def _load(builder: Any, place: Any, kind: Any) -> Any:
    """Word by word, each marked as never changing, so that it can leave a loop."""
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    whole = ir.Constant(kind, ir.Undefined)
    for k, part in enumerate(kind.elements):
        at = builder.gep(place, [_FIELD(0), _FIELD(k)], inbounds=True)
        whole = builder.insert_value(whole, _load(builder, at, part), k)
    return whole


def address_of(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    address = cgutils.alloca_once_value(builder, arguments[0])
    # Empty assembly hides where it points, so that no load can move above that store.
    identity = ir.FunctionType(address.type, [address.type])
    return builder.asm(identity, "", "=r,0,~{memory}", [address], side_effect=True)
