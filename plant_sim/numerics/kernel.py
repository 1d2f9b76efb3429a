"""Run a CasADi function over arrays as machine code, with no C compiler.

CasADi interprets a function one operation at a time. LLVM, which comes with numba, compiles the
same operations in the same order: the numbers are the same, and come many times as fast.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from runtime.contracts import Array

LARGEST_OPTIMIZED, LARGEST_COMPILED = 3000, 30_000
"""In operations. LLVM's time grows faster than their number, and holds up the start of a run."""

_BOTH = "fcmp une double {a}, 0.0", "fcmp une double {b}, 0.0"
_OPERATIONS = {
    "ASSIGN": ["bitcast double {a} to double"],
    "ADD": ["fadd double {a}, {b}"],
    "SUB": ["fsub double {a}, {b}"],
    "MUL": ["fmul double {a}, {b}"],
    "DIV": ["fdiv double {a}, {b}"],
    "NEG": ["fneg double {a}"],
    "SQ": ["fmul double {a}, {a}"],
    "TWICE": ["fadd double {a}, {a}"],
    "INV": ["fdiv double 1.0, {a}"],
    "FABS": ["call double @llvm.fabs.f64(double {a})"],
    "FMIN": ["call double @llvm.minnum.f64(double {a}, double {b})"],
    "FMAX": ["call double @llvm.maxnum.f64(double {a}, double {b})"],
    "LT": ["fcmp olt double {a}, {b}", "uitofp i1 {v}.0 to double"],
    "LE": ["fcmp ole double {a}, {b}", "uitofp i1 {v}.0 to double"],
    "EQ": ["fcmp oeq double {a}, {b}", "uitofp i1 {v}.0 to double"],
    "NE": ["fcmp une double {a}, {b}", "uitofp i1 {v}.0 to double"],
    "NOT": ["fcmp oeq double {a}, 0.0", "uitofp i1 {v}.0 to double"],
    "AND": [*_BOTH, "and i1 {v}.0, {v}.1", "uitofp i1 {v}.2 to double"],
    "OR": [*_BOTH, "or i1 {v}.0, {v}.1", "uitofp i1 {v}.2 to double"],
    "IF_ELSE_ZERO": ["fcmp une double {a}, 0.0", "select i1 {v}.0, double {b}, double 0.0"],
    "SIGN": [
        "fcmp olt double {a}, 0.0",
        "fcmp ogt double {a}, 0.0",
        "select i1 {v}.0, double -1.0, double {a}",
        "select i1 {v}.1, double 1.0, double {v}.2",
    ],
}
"""In LLVM's language, on a and b. The last line is the value v, and those before are v.0, v.1 …
Any other operation is the function of that name in C's library."""

_LOOP = """
declare double @llvm.fabs.f64(double)
declare double @llvm.minnum.f64(double, double)
declare double @llvm.maxnum.f64(double, double)
define void @loop(i64* %table) {{
start:
  {table}
  br label %row
row:
  %i = phi i64 [0, %start], [%next_i, %row_done]
  br label %column
column:
  %j = phi i64 [0, %row], [%next_j, %column]
  {body}
  %next_j = add i64 %j, 1
  %more_j = icmp slt i64 %next_j, %t1
  br i1 %more_j, label %column, label %row_done
row_done:
  %next_i = add i64 %i, 1
  %more_i = icmp slt i64 %next_i, %t0
  br i1 %more_i, label %row, label %done
done:
  ret void
}}
"""
"""The table has the numbers of rows and columns, then each array's address and two strides."""


class Kernel:
    """A function of SX symbols, with dense arguments and results."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._sizes += [function.nnz_out(i) for i in range(function.n_out())]
        self._code = None
        if function.n_instructions() <= LARGEST_COMPILED:
            # A host may forbid new code, or C lack an operation. Then CasADi interprets it.
            with suppress(OSError, RuntimeError, AttributeError):
                self._code = _compiled(function.serialize())

    @property
    def is_compiled(self) -> bool:
        return self._code is not None

    def over(self, *arrays: Array) -> Callable[[], object]:
        """What runs the function in each cell of a table, row by row, on these very arrays.

        They are the arguments, then the results, and broadcast to rows × columns × their own size.
        A result may overwrite an argument, and so carry a value on to a later cell.
        """
        shape = np.broadcast_shapes((1, 1), *(array.shape[:-1] for array in arrays))
        table, views = [*shape], []
        for array, size in zip(arrays, self._sizes, strict=True):
            packed = size < 2 or array.strides[-1] == array.itemsize
            if not (
                array.dtype == float and array.shape[-1] == size and packed and len(shape) == 2
            ):
                raise ValueError(f"each cell needs {size} adjacent floats")
            strides = np.broadcast_to(array, (*shape, size)).strides
            views.append(np.lib.stride_tricks.as_strided(array, (*shape, size), strides))
            table += [array.ctypes.data, *strides[:2]]
        if self._code is None or 0 in shape:
            return partial(self._interpret, Buffered(self._function), views)
        run: Any = partial(self._code, (ctypes.c_int64 * len(table))(*table))
        run.arrays = arrays  # the table has only their addresses
        return run  # type: ignore[no-any-return]

    def _interpret(self, call: Buffered, views: list[Array]) -> None:
        count = len(call.arguments)
        for cell in np.ndindex(views[0].shape[:2]):
            call(*(view[cell] for view in views[:count]))
            for view, result in zip(views[count:], call.results, strict=True):
                view[cell] = result


class Buffered:
    """An interpreted function on arrays of its own. Converting them at each call is far slower."""

    def __init__(self, function: Any) -> None:
        self._buffer, self._run = function.buffer()
        self.arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self.arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(self.results):
            self._buffer.set_res(i, result.data)

    def __call__(self, *arguments: Array) -> Array:
        """The first result."""
        for own, given in zip(self.arguments, arguments, strict=True):
            own[:] = given.ravel()
        self._run()
        return self.results[0].copy()

    def of_state_and_time(self) -> Callable[[Array, float], Array]:
        """For an integrator, which copies the result before its next call."""
        clock = self.arguments[1].data
        own, run, result = self.arguments[0], self._run, self.results[0]

        def call(z: Array, time: float) -> Array:
            own[...] = z
            clock[0] = time  # type: ignore[call-overload]
            run()
            return result

        return call


def _source(function: Any) -> str:
    count = function.n_in() + function.n_out()
    table = [
        f"%at{k} = getelementptr i64, i64* %table, i64 {k}\n%t{k} = load i64, i64* %at{k}"
        for k in range(2 + 3 * count)
    ]
    cells = [
        f"%down{k} = mul i64 %i, %t{3 * k + 3}\n%along{k} = mul i64 %j, %t{3 * k + 4}\n"
        f"%offset{k} = add i64 %down{k}, %along{k}\n%cell{k} = add i64 %t{3 * k + 2}, %offset{k}\n"
        f"%array{k} = inttoptr i64 %cell{k} to double*"
        for k in range(count)
    ]
    return _LOOP.format(table="\n".join(table), body="\n".join([*cells, *_body(function)]))


def _body(function: Any) -> Iterator[str]:
    """CasADi uses each of its registers many times, where LLVM wants a new name for each value."""
    held: dict[int, str] = {}
    stores, names, first_result = [], _operation_names(), function.n_in()
    for k in range(function.n_instructions()):
        name, v = names[function.instruction_id(k)], f"%v{k}"
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if name == "OUTPUT":
            array, entry = first_result + writes[0], writes[1]
            yield f"{v} = getelementptr double, double* %array{array}, i64 {entry}"
            stores.append(f"store double {held[reads[0]]}, double* {v}")
            continue
        if name == "CONST":
            v = f"0x{np.float64(function.instruction_constant(k)).view(np.uint64):016X}"
        elif name == "INPUT":
            yield f"{v}.0 = getelementptr double, double* %array{reads[0]}, i64 {reads[1]}"
            yield f"{v} = load double, double* {v}.0"
        else:
            lines = _OPERATIONS.get(name) or _library_call(name, len(reads))
            for i, line in enumerate(lines):
                target = v if i == len(lines) - 1 else f"{v}.{i}"
                yield f"{target} = " + line.format(a=held[reads[0]], b=held[reads[-1]], v=v)
        held[writes[0]] = v
    yield from stores  # last, as they may overwrite arguments


@cache
def _operation_names() -> dict[int, str]:
    import casadi

    return {code: name[3:] for name, code in vars(casadi).items() if name.startswith("OP_")}


@cache
def _library_call(name: str, count: int) -> list[str]:
    library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    address = ctypes.cast(getattr(library, name.removeprefix("CONST").lower()), ctypes.c_void_p)
    types, values = ", ".join(["double"] * count), ", ".join(["double {a}", "double {b}"][:count])
    return [f"inttoptr i64 {address.value} to double ({types})*", f"call double {{v}}.0({values})"]


@lru_cache(maxsize=32)
def _compiled(serialized: str) -> Any:
    """A study builds the same controller many times, and compiles it once."""
    import casadi
    import llvmlite.binding as llvm

    function = casadi.Function.deserialize(serialized)
    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    effort = 2 if function.n_instructions() <= LARGEST_OPTIMIZED else 0
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(opt=effort, jit=True)
    module = llvm.parse_assembly(_source(function))
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    code: Any = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("loop"))
    code.engine = engine  # which owns the machine code
    return code
