"""Cheap calls between numba functions that share one large named tuple.

numba passes a tuple of arrays word by word, hundreds for each call. It also optimises and emits a function once more
for each function above it, which makes a deep driver take minutes to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from numba import types
from numba.core import cgutils
from numba.core.compiler import Flags, compile_internal
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import infer_getattr, intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from physid.engines.compiled.loops import OPTIONS

Body = TypeVar("Body", bound=Callable[..., Any])
_RETURNS = {"None": types.none, "bool": types.boolean, "int": types.int64, "float": types.float64}
_RETURNS["tuple[float, int, int]"] = types.Tuple((types.float64, types.int64, types.int64))
_COMPILED: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()  # for each kernel's library


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"reference_{self.target.instance_class.__name__}", ()


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)] if name in kind.target.fields else None


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name)))


@intrinsic
def by_reference(typing: Any, fields: Any) -> Any:
    """A named tuple as one pointer with the same fields. It is valid until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(fields)(fields), generate


def function(body: Body) -> Body:
    """A function that only kernels call, and that is compiled as part of each. It returns what it is annotated to."""
    returns = _RETURNS[body.__annotations__["return"]]

    class Typing(AbstractTemplate):
        key = body

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return returns(*map(types.unliteral, arguments))

    infer_global(body, types.Function(Typing))

    @lower_builtin(body, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        library = context.active_code_library
        compiled = _COMPILED.setdefault(library, {})
        if (body, signature.args) not in compiled:
            flags = Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.error_model, flags.nrt, flags.fastmath = OPTIONS["error_model"], False, OPTIONS["fastmath"]
            result = compile_internal(
                context.typing_context, context, library, body, signature.args, returns, flags, {}
            )
            compiled[body, signature.args] = result.fndesc
        # With numpy's error model nothing here raises, so there is no status to pass on.
        return context.call_internal_no_propagate(builder, compiled[body, signature.args], signature, arguments)[1]

    return body
