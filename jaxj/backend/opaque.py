"""Calls that JAX cannot see into, so that a function's derivative rules always hold.

While it differentiates a `scan`, JAX inlines each `custom_jvp` in the body and forgets the rule.
The next derivative then goes through the code under the rule, and fails or is silently wrong. JAX
also transforms a function after the `enable_x64` that it was traced under has ended. A primitive
has neither trouble: it stays whole, and it carries its own rules and its own precision.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Rule: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]


class _Rowwise(NamedTuple):
    function: Callable[..., Any]
    rule: Rule
    shared: int
    like: Callable[..., Any] | None


def opaque(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees of arrays. It must not close over traced values."""
    return _trace_and_bind(function, None, arguments)


def row_by_row(
    function: Callable[..., Any],
    rule: Rule,
    *arrays: Array,
    shared: int = 0,
    like: Callable[..., Any] | None = None,
) -> Any:
    """`function(*arrays)`, whose derivatives are `rule(primals, tangents)`, as in a `custom_jvp`.

    Both must take any leading batch axes, on all but the first `shared` arrays. So `vmap` only adds
    one, and the batch stays flat.

    `like` is a cheap function with results of the same types. With it, `function` is traced only
    for the call that is left once `grad` and `vmap` have replaced the others.
    """
    return _trace_and_bind(function, _Rowwise(function, rule, shared, like), arrays)


def _trace_and_bind(
    function: Callable[..., Any], rowwise: _Rowwise | None, arguments: tuple[Any, ...]
) -> Any:
    like = None if rowwise is None else rowwise.like
    jaxpr, shapes = jax.make_jaxpr(like or function, return_shape=True)(*arguments)

    def untraced(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(*arrays))

    run = jaxpr_as_fun(jaxpr) if like is None else untraced
    program = _Program(run, jaxpr.out_avals, jax.enable_x64.value, rowwise)
    results = _call.bind(*jax.tree.leaves(arguments), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Program:
    """A traced function from arrays to arrays, and how it is transformed."""

    run: Callable[..., Sequence[Array]]
    result_types: Sequence[Any]
    uses_x64: bool
    rowwise: _Rowwise | None

    def batched(self, leaves: Sequence[Any], axes: Sequence[Any]) -> tuple[list[Any], list[int]]:
        if self.rowwise is None:
            results = opaque(jax.vmap(self.run, tuple(axes)), *leaves)
            return results, [0] * len(results)
        function, rule, shared, like = self.rowwise
        if all(axis is None for axis in axes[:shared]):
            batch_first = jax.vmap(lambda *rows: rows, tuple(axes[shared:]))(*leaves[shared:])
            arrays = *leaves[:shared], *batch_first
        else:
            arrays = jax.vmap(lambda *rows: rows, tuple(axes))(*leaves)
            function, rule, shared, like = jax.vmap(function), jax.vmap(rule), len(leaves), None
        results = jax.tree.leaves(row_by_row(function, rule, *arrays, shared=shared, like=like))
        return results, [0] * len(results)

    def forward(self, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        if self.rowwise is not None:
            dense = tuple(map(ad.instantiate_zeros, tangents))
            value, change = self.rowwise.rule(tuple(primals), dense)
            return jax.tree.leaves(value), jax.tree.leaves(change)
        moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
        is_float = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in self.result_types]

        def push_forward(point: Sequence[Any], moving: list[Any]) -> list[Any]:
            function = self._restricted(point, moves, is_float)
            return jax.jvp(function, (_some(point, moves),), (moving,))[1]

        # The value has a call of its own, so that reverse mode can tell it from the linear part.
        results = _call.bind(*primals, program=self)
        changes = opaque(push_forward, primals, _some(tangents, moves))
        zeros = [ad.Zero(kind.to_tangent_aval()) for kind in self.result_types]
        return results, _replaced(zeros, is_float, changes)

    def backward(self, cotangents: Sequence[Any], *leaves: Any) -> list[Any]:
        is_linear = [ad.is_undefined_primal(leaf) for leaf in leaves]
        is_used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
        zeros = [ad.zeros_like_aval(leaf.aval) for leaf in _some(leaves, is_linear)]

        def pull_back(point: Sequence[Any], used: list[Any]) -> list[Any]:
            function = self._restricted(point, is_linear, is_used)
            return jax.vjp(function, _some(point, is_linear))[1](used)[0]

        pulled = opaque(pull_back, _replaced(leaves, is_linear, zeros), _some(cotangents, is_used))
        return _replaced([None] * len(leaves), is_linear, pulled)

    def _restricted(
        self, point: Sequence[Any], inputs: list[bool], outputs: list[bool]
    ) -> Callable[[list[Any]], list[Any]]:
        """Some outputs as a function of some inputs, with the others held at a point."""
        return lambda free: _some(self.run(*_replaced(point, inputs, free)), outputs)

    def __repr__(self) -> str:
        return "..."


def _some(items: Sequence[Any], mask: list[bool]) -> list[Any]:
    return [item for item, is_chosen in zip(items, mask, strict=True) if is_chosen]


def _replaced(items: Sequence[Any], mask: list[bool], replacements: Sequence[Any]) -> list[Any]:
    rest = iter(replacements)
    return [next(rest) if is_chosen else item for item, is_chosen in zip(items, mask, strict=True)]


def _as_rule(method: Callable[..., Any]) -> Callable[..., Any]:
    """`method(program, ...)`, under the x64 setting that the program was traced with."""

    def rule(*arguments: Any, program: _Program) -> Any:
        with jax.enable_x64(program.uses_x64):
            return method(program, *arguments)

    return rule


_run = _as_rule(lambda program, *leaves: program.run(*leaves))


def _lower(context: mlir.LoweringRuleContext, *operands: Any, program: _Program) -> Any:
    # JAX's lowering rules need x64 for 64-bit operands, but it would widen symbolic dimensions.
    uses_x64 = jax.enable_x64.value if context.dim_var_values else program.uses_x64
    with jax.enable_x64(uses_x64):
        return mlir.lower_fun(_run)(context, *operands, program=program)


_call = Primitive("jaxj_opaque")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *types, program: program.result_types)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _as_rule(_Program.batched)
ad.primitive_jvps[_call] = _as_rule(_Program.forward)
ad.primitive_transposes[_call] = _as_rule(_Program.backward)
