"""Conditions such as "S < 0.5 and time > 2". They are parsed, never run as Python."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Container, Mapping
from typing import Any

_Term = Callable[[Mapping[str, Any]], Any]
_COMPARE: dict[type, Callable[[float, float], bool]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_HELP = 'compare signals and numbers with <, <=, > or >=, as in "S < 0.5 and time > 2"'
MAX_LENGTH = 500


class Condition:
    """Raises ValueError if the text is not a condition."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.signals: set[tuple[str, int | None]] = set()
        """Each name used, with its index if it is one entry of a vector."""
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a condition has at most {MAX_LENGTH} characters")
        try:
            self._test = self._truth(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise ValueError(f"cannot read {text!r}: {_HELP}") from None

    def holds(self, values: Mapping[str, Any], invalid: Container[str] = ()) -> bool | None:
        """None when a signal that it uses is invalid."""
        if any(name in invalid for name, _ in self.signals):
            return None
        return bool(self._test(values))

    def _truth(self, node: ast.expr) -> _Term:
        match node:
            case ast.BoolOp(op, operands):
                parts = [self._truth(operand) for operand in operands]
                join = all if isinstance(op, ast.And) else any
                return lambda values: join(part(values) for part in parts)
            case ast.Compare(first, ops, rest) if all(type(op) in _COMPARE for op in ops):
                terms = [self._number(term) for term in (first, *rest)]
                chain = list(
                    zip((_COMPARE[type(op)] for op in ops), terms, terms[1:], strict=False)
                )
                return lambda values: all(test(a(values), b(values)) for test, a, b in chain)
        raise SyntaxError

    def _number(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(int() | float() as number) if math.isfinite(number):
                return lambda _: number
            case ast.UnaryOp(ast.USub(), operand):
                term = self._number(operand)
                return lambda values: -term(values)
            case ast.Name() | ast.Attribute(ast.Name()):
                name = ast.unparse(node)
                self.signals.add((name, None))
                return lambda values: values[name]
            case ast.Subscript(ast.Name(vector), ast.Constant(int() as index)):
                self.signals.add((vector, index))
                return lambda values: values[vector][index]
        raise SyntaxError
