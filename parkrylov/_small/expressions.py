"""Arithmetic expressions as trees. They are parsed against a short list, and never executed.

A tree is a number, or `("variable", position)`, or the name of an operation followed by its
operands. All arithmetic is in floating point, so no expression takes long.
"""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._errors import InputError

Tree: TypeAlias = Any

MOST_CHARACTERS, MOST_DEPTH = 2000, 100
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?j?"
NAME = r"[^\W\d]\w*"

_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh", "abs")
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "min": np.minimum, "max": np.maximum}
_SIGNAL_FUNCTIONS = "step", "square"
OPERATIONS: dict[str, Any] = _FUNCTIONS | {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "step": lambda x: np.heaviside(x, 1.0),
    "fraction": lambda x: x - np.floor(x),
}
# These choose between branches, by comparing real numbers.
SWITCHES = "abs", "min", "max", "step", "fraction"
RESERVED = "t", "pi", *_FUNCTIONS, *_SIGNAL_FUNCTIONS

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "**": 4}
_ARGUMENTS = {"min": 2, "max": 2, "square": 3}


def parse(
    text: str, names: Sequence[str], *, signal: bool = False, longest: int = MOST_CHARACTERS
) -> Tree:
    """The tree of an expression in these variables. Only a `signal` may jump."""
    if len(text) > longest:
        raise InputError(
            f"the expression {text[:30]!r}… has {len(text)} characters, but the limit is "
            f"{longest}; give a callable instead"
        )
    parser = _Parser(text, names, [*_FUNCTIONS, *_SIGNAL_FUNCTIONS * signal])
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def evaluate(tree: Tree, variables: Any) -> Any:
    """The value for numbers, arrays or `Series`. It is NaN or infinite where it is not defined."""

    def value(node: Tree) -> Any:
        if not isinstance(node, tuple):
            return node
        if node[0] == "variable":
            return variables[node[1]]
        return OPERATIONS[node[0]](*map(value, node[1:]))

    with np.errstate(all="ignore"):
        return value(tree)


def operands(tree: Tree) -> tuple[Tree, ...]:
    return tree[1:] if isinstance(tree, tuple) and tree[0] != "variable" else ()


def leaves(tree: Tree) -> list[Tree]:
    """The numbers and the variables."""
    return [leaf for part in operands(tree) for leaf in leaves(part)] or [tree]


def is_real(tree: Tree, complex_axes: Sequence[int] = ()) -> bool:
    """Whether it holds no complex number, and none of these variables."""
    variables = [("variable", axis) for axis in complex_axes]
    return not any(isinstance(leaf, complex) or leaf in variables for leaf in leaves(tree))


def real_parts(tree: Tree, complex_axes: Sequence[int] = ()) -> list[Tree]:
    """The largest subtrees that are real."""
    if is_real(tree, complex_axes):
        return [tree]
    return [found for part in operands(tree) for found in real_parts(part, complex_axes)]


def unparse(tree: Tree, names: Sequence[str], binding: int = 0) -> str:
    """Text that `parse` reads as the same tree."""
    if not isinstance(tree, tuple):
        text = repr(tree).removesuffix(".0")
        return f"({text})" if binding and text[0] == "-" else text
    name, *parts = tree
    if name == "variable":
        return names[parts[0]]
    if name not in _BINDING:
        return f"{name}({', '.join(unparse(part, names) for part in parts)})"
    own, rightwards = _BINDING[name], name == "**"
    text = unparse(parts[-1], names, own + (not rightwards))
    if name == "negative":
        text = f"-{text}"
    else:
        text = (
            unparse(parts[0], names, own + rightwards) + (name if own > 1 else f" {name} ") + text
        )
    return f"({text})" if own < binding else text


class _Parser:
    """Precedence climbing, with Python's precedences. Operations on numbers are done at once."""

    def __init__(self, text: str, names: Sequence[str], functions: Sequence[str]) -> None:
        self._text, self._names, self._functions = text, list(names), functions
        tokens = re.findall(rf"{NUMBER}|{NAME}|\*\*|\S", text)
        # The next token is the last.
        self._tokens = ["", *("**" if token == "^" else token for token in reversed(tokens))]

    def expression(self, binding: int, depth: int) -> Tree:
        # A level of the tree may take an operator and a bracket.
        self._check_depth(depth // 2)
        tree = self._operand(depth + 1)
        while (name := self._tokens[-1]) != "negative" and _BINDING.get(name, 0) > binding:
            self._tokens.pop()
            right = self.expression(_BINDING[name] - (name == "**"), depth + 1)
            tree = self._node(name, tree, right)
        return tree

    def expect(self, token: str) -> None:
        if (found := self._tokens.pop()) != token:
            wanted = f"{token!r} or an operator" if token else "an operator, such as *,"
            raise self._refusal(f"needs {wanted} before {repr(found) if found else 'its end'}")

    def _operand(self, depth: int) -> Tree:
        token = self._tokens.pop()
        if token in ("+", "-"):
            tree = self.expression(_BINDING["negative"], depth)
            return tree if token == "+" else self._node("negative", tree)
        if token == "(":
            tree = self.expression(0, depth)
            self.expect(")")
            return tree
        if re.fullmatch(NUMBER, token):
            return self._number(complex(token))
        if token in self._functions:
            return self._call(token, depth)
        if token in self._names:
            return "variable", self._names.index(token)
        if token == "pi":
            return np.pi
        if re.fullmatch(NAME, token):
            raise self._refusal(
                f"holds the unknown name {token!r}; it may use {', '.join([*self._names, 'pi'])} "
                f"and the functions {', '.join(self._functions)}"
            )
        raise self._refusal(
            f"needs a number or a name before {repr(token) if token else 'its end'}"
        )

    def _call(self, name: str, depth: int) -> Tree:
        parts: list[Tree] = []
        while self._tokens[-1] == ("," if parts else "("):
            self._tokens.pop()
            parts.append(self.expression(0, depth))
        if len(parts) != (count := _ARGUMENTS.get(name, 1)):
            raise self._refusal(f"must give {name} {count} argument(s), in round brackets")
        self.expect(")")
        if name != "square":
            return self._node(name, *parts)
        time, period, duty = parts
        if (
            isinstance(period, float)
            and period <= 0
            or isinstance(duty, float)
            and not 0 <= duty <= 1
        ):
            raise self._refusal("must give square a positive period, and a duty from 0 to 1")
        phase = self._node("fraction", self._node("/", time, period))
        return self._node("step", self._node("-", duty, phase))

    def _node(self, name: str, *parts: Tree) -> Tree:
        tree = (name, *parts)
        if name in SWITCHES and not is_real(tree):
            raise self._refusal("may give abs, min, max, step and square only real arguments")
        if not any(isinstance(part, tuple) for part in parts):
            return self._number(complex(evaluate(tree, ())))
        self._check_depth(_height(tree))
        return tree

    def _number(self, value: complex) -> complex:
        if not np.isfinite(value):
            raise self._refusal("holds a constant that overflows or has no real value; correct it")
        return value if value.imag else value.real

    def _check_depth(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise self._refusal(f"is over {MOST_DEPTH} operations deep; give a callable instead")

    def _refusal(self, words: str) -> InputError:
        shown = repr(self._text[:80]) + "…" * (len(self._text) > 80)
        return InputError(f"the expression {shown} {words}")


def _height(tree: Tree) -> int:
    return 1 + max(map(_height, operands(tree)), default=-1)
