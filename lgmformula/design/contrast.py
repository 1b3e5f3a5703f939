"""Linear combinations of coefficients and effects, read from text such as "a - b"."""

import ast
import re
from collections.abc import Container, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lgmformula._typing import Floats
from lgmformula.errors import ModelError, listing, suggestion
from lgmformula.formula.tokens import MAX_LENGTH, Span

if TYPE_CHECKING:
    from lgmformula.design.random.terms import Term

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_UNKNOWN = re.compile(r"(\([^()]*\)|\[[^\]]*\]|[^\s+*/()-])+|.", re.DOTALL)
_NOT_LINEAR = "A contrast is a sum of names, each times a number, as in a - b or (a + b) / 2 - c."


class Contrasts:
    """Reads contrasts as weights on the latent vector. ``hyperparameters`` serve only to explain a slip."""

    def __init__(
        self,
        coefficients: Mapping[str, int],
        terms: Mapping[str, "Term"],
        size: int,
        hyperparameters: Container[str] = (),
    ) -> None:
        self.coefficients, self.hyperparameters = coefficients, hyperparameters
        self.terms, self.size = terms, size

    def weights(self, contrast: str | Mapping[str, float]) -> Floats:
        if isinstance(contrast, str):
            weights = self._read(contrast)
        elif hasattr(contrast, "items"):
            weights = np.zeros(self.size)
            for name, weight in contrast.items():
                if not isinstance(weight, Real):
                    raise ModelError(f"The weight of {name!r} must be a number, not {weight!r}.")
                weights += float(weight) * self._named(str(name))
        else:
            raise ModelError(f'A contrast is text such as "a - b", or a dict of weights, not {contrast!r}.')
        if not np.isfinite(weights).all() or not weights.any():
            raise ModelError(f"The weights of the contrast {contrast!r} must be finite and not all zero.")
        return weights

    def _read(self, text: str) -> Floats:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"A contrast may have {MAX_LENGTH:,} characters. Give a dict of weights.")
        vectors: list[Floats] = []
        pieces, at = [], 0
        while at < len(text):
            if text[at].isspace():
                at += 1
            elif length := self._name_length(text, at):
                pieces.append(f"v{len(vectors)}")
                name = text[at : at + length]
                vectors.append(self._named(name if name in self.coefficients else name.strip("`")))
                at += length
            elif text[at] in "+-*/()":
                pieces.append(text[at])
                at += 1
            elif number := _NUMBER.match(text, at):
                pieces.append(f"{min(float(number.group()), 1e308)!r}")
                at = number.end()
            else:
                word = next(_UNKNOWN.finditer(text, at))
                raise ModelError(Span(text, *word.span()).explain(self._unknown(word.group())))
        try:
            with np.errstate(all="ignore"):
                result = _evaluate(ast.parse(" ".join(pieces), mode="eval").body, vectors)
        except (SyntaxError, RecursionError, MemoryError):
            result = None
        if np.ndim(result) != 1:
            raise ModelError(f"Cannot read the contrast {text!r}. {_NOT_LINEAR}")
        return np.asarray(result)

    def _name_length(self, text: str, at: int) -> int:
        """The length of the longest name that starts here, or 0."""
        lengths = [
            len(name)
            for name in self.coefficients
            if text.startswith(name, at) and not re.match(r"[\w.\[(:]", text[at + len(name) :][:1])
        ]
        if text[at] == "`":
            lengths.append(text.find("`", at + 1) + 1 - at)
        for name in self.terms:
            if text.startswith(f"{name}[", at):
                lengths.append(text.find("]", at) + 1 - at)
        return max([0, *lengths])

    def _named(self, name: str) -> Floats:
        weights = np.zeros(self.size)
        if name in self.coefficients:
            weights[self.coefficients[name]] = 1.0
            return weights
        for title, term in self.terms.items():
            if name.startswith(f"{title}[") and name.endswith("]"):
                row = find_effect(title, term.labels, name[len(title) + 1 : -1])
                weights[term.field.nodes] = term.field.effects[[row]].toarray()[0]
                return weights
        raise ModelError(self._unknown(name))

    def _unknown(self, name: str) -> str:
        if name in self.terms:
            example = spell(self.terms[name].labels[0])
            return f"{name!r} is a term. Name one of its effects, as in {name}[{example}]."
        if name in self.hyperparameters:
            return f"{name!r} is a hyperparameter. To combine it with others, use the draws of sample()."
        for title, term in self.terms.items():
            if (copy := name.partition("[")[0]) in (part.name for part in term.parts[1:]):
                return f"{copy!r} is a copy, and has no effects of its own. Name its source, {title!r}."
        hint = (
            suggestion(name, self.coefficients) or f" The coefficients are {listing(self.coefficients, 8)}."
        )
        return f"The model has no coefficient {name!r}.{hint}"


def spell(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(spell, label))
    return (
        str(int(label))
        if isinstance(label, float) and label.is_integer()
        else str(label).removesuffix(" 00:00:00")
    )


def find_effect(title: str, labels: pd.Index, text: str) -> int:
    rows = {spell(label): at for at, label in enumerate(labels.tolist())}
    unquoted = ", ".join(part.strip().strip("\"'") for part in text.split(","))
    for spelling in (text, unquoted, unquoted.removesuffix(".0")):
        if spelling in rows:
            return rows[spelling]
    raise ModelError(
        f"The term {title!r} has no effect {text!r}.{suggestion(unquoted, list(rows)[:5000])} "
        f"Its effects are named like {title}[{next(iter(rows))}]."
    )


def _evaluate(node: ast.expr, vectors: list[Floats]) -> Any:
    """A number or a vector of weights. Anything that is not linear is a SyntaxError."""
    if isinstance(node, ast.Name):
        return vectors[int(node.id[1:])]
    if isinstance(node, ast.Constant):
        return np.float64(str(node.value))
    if isinstance(node, ast.UnaryOp):
        return _evaluate(node.operand, vectors) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _evaluate(node.left, vectors), _evaluate(node.right, vectors)
        match node.op:
            case ast.Add() if left.ndim == right.ndim:
                return left + right
            case ast.Sub() if left.ndim == right.ndim:
                return left - right
            case ast.Mult() if left.ndim + right.ndim < 2:
                return left * right
            case ast.Div() if right.ndim == 0:
                return left / right
    raise SyntaxError
