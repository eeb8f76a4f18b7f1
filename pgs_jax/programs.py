"""`jax.jit`, as the host code calls it."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import jax

from pgs_jax.threads import stop_if_abandoned

_QUICK_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}
"""They take over a third off a command's first run."""


class Program:
    """`jax.jit` of a function, with matrix products at full precision. Its keyword-only arguments are static.

    Call it from the host. Inside another traced function, call its `function`.
    """

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        self.function, self._jit_options = function, jit_options

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        stop_if_abandoned()
        with jax.default_matmul_precision("highest"):
            return self._jitted(*arguments, **static)

    @cached_property
    def _jitted(self) -> Callable[..., Any]:
        """Made at the first call: the options depend on the device, and an import must not claim one."""
        parameters = inspect.signature(self.function).parameters.values()
        static = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        return jax.jit(
            self.function, static_argnames=static, compiler_options=_compiler_options(), **self._jit_options
        )


@cache
def _compiler_options() -> dict[str, Any]:
    """Those that compile quickest on a CPU. An XLA that does not know them gets its defaults."""
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=_QUICK_ON_CPU).lower().compile()
            return _QUICK_ON_CPU
    return {}
