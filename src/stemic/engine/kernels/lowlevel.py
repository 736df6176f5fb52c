"""Two things that numba does not offer: passing a tuple by pointer, and calling an address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

_intrinsic: Any = intrinsic  # its stubs count the typing context as an argument


class Reference(types.Type):
    """A pointer to a named tuple, whose fields read as the tuple's do."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        fields = kind.target.fields
        return kind.target[fields.index(name)] if name in fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    return impl_ret_borrowed(context, builder, kind.target[index], value)


@_intrinsic
def by_reference(typing_context: Any, target: Any) -> Any:
    """Point at a kernel's argument. By value, every call would copy some 400 words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(target)(target), generate


@_intrinsic
def call_family(
    typing_context: Any,
    address: Any,
    y: Any,
    event: Any,
    u: Any,
    place: Any,
    n: Any,
    order: Any,
    out: Any,
) -> Any:
    """Call a family's C function on u[place : place + n]."""
    word, real = types.int64, types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address_, y_, event_, u_, place_, n_, order_, out_ = arguments
        inputs = builder.gep(context.make_array(u)(context, builder, u_).data, [place_])
        outputs = context.make_array(out)(context, builder, out_).data
        values = [y_, event_, inputs, n_, order_, outputs]
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(address_, kind.as_pointer()), values)

    return real(word, real, real, u, word, word, word, out), generate
