"""Recognize the parts of a formula that belong to fixest or lfe, and say what to write here.

In those packages a *bar* starts the fixed effects, as in ``y ~ x | village + year``, and a second
``~`` starts the instruments. To patsy a bar is Python's "or", which on integers gives a number
with no meaning. So a formula with a bar may or may not evaluate, and needs the advice either way.

A *word* is an operator, a parenthesis of the formula, or an operand with all that it calls.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import patsy
from patsy.tokens import python_tokenize

from ..data.options import Options
from .parsing import quoted

#: A column as fixed effects name it: alone, quoted, in a function of categories, or with slopes.
_COLUMN = re.compile(r"(?:(?:C|Q|i|factor|as\.factor)\()?['\"]?([^()\[\]'\"]+)['\"]?\)?(?:\[.*\])?")
_CROSSING = ("^", ":", "*")
_OPENING = ("(", "[")
_CLOSING = (")", "]")

_INSTRUMENTS = (
    "The formula has a second ~, but there are no instrumental variables here. Leave out that "
    "part, and put the assignments among the terms. The effects are then those of being assigned, "
    "whoever complied."
)
_DESIGN = (
    "They are no substitute for the design. If units were randomized within those groups, name "
    "them in buyer_strata= or seller_strata=. If whole groups were assigned, name them in "
    "buyer_clusters= or seller_clusters=, and leave out the term."
)


def bar_advice(text: str, columns: Collection[Any], options: Options) -> str:
    """Return the advice for a formula or a covariate that has such parts, and otherwise nothing."""
    if "|" not in text and text.count("~") < 2:
        return ""
    words = _words(text)
    if "~" in words:
        words = words[words.index("~") + 1 :]

    sentences = []
    if _has_instruments(words):
        sentences.append(_INSTRUMENTS)
    candidates = [name for name in columns if name not in options.treatments]
    fixed_effects = _fixed_effects(words, candidates)
    if fixed_effects:
        sentences += _on_fixed_effects(fixed_effects, options)
    return " ".join(sentences)


def _words(text: str) -> list[str]:
    """Split a formula into words. One that cannot be split has none, and patsy will say why."""
    try:
        tokens = [token for _, token, _ in python_tokenize(text)]
    except patsy.PatsyError:
        return []
    words: list[str] = []
    depth = 0  # The number of calls and subscripts that are open.
    for token in tokens:
        follows_operand = bool(words) and _is_operand(words[-1])
        goes_on = token in (".", *_OPENING) or (follows_operand and words[-1].endswith("."))
        if depth or (follows_operand and goes_on):
            words[-1] += token
            depth += (token in _OPENING) - (token in _CLOSING)
        else:
            words.append(token)
    return words


def _is_operand(word: str) -> bool:
    return word[:1].isalnum() or word.startswith("_")


def _split(words: Sequence[str], separators: Collection[str]) -> list[list[str]]:
    """Cut a list of words at each separator."""
    parts: list[list[str]] = [[]]
    for word in words:
        if word in separators:
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def _has_instruments(words: Sequence[str]) -> bool:
    """Whether a ``~`` comes after an operand, where it cannot be Python's "not"."""
    *before_each, _ = _split(words, ["~"])
    return any(part and _is_operand(part[-1]) for part in before_each)


def _fixed_effects(words: Sequence[str], columns: Collection[Any]) -> list[list[str]]:
    """Return the columns of each fixed effect. A bar counts only if one comes straight after it."""
    fixed_effects = []
    _, *after_bars = _split(words, ["|"])
    for part in after_bars:
        if "~" in part:
            continue
        within_parentheses, *_ = _split(part, [")"])  # As in (1 | village) + x.
        terms = [_crossed_columns(term, columns) for term in _split(within_parentheses, ["+"])]
        if terms[0]:
            fixed_effects += [term for term in terms if term]
    return fixed_effects


def _crossed_columns(term: Sequence[str], columns: Collection[Any]) -> list[str]:
    """Return the columns of a term such as ``a^b``, or none if it has anything else."""
    names = []
    for operand in _split(term, _CROSSING):
        match = _COLUMN.fullmatch(" ".join(operand))
        if match is None or match[1] not in columns:
            return []
        names.append(match[1])
    return names


def _on_fixed_effects(fixed_effects: Sequence[Sequence[str]], options: Options) -> list[str]:
    """Write the sentences that say how to do without the bar."""
    terms = []
    of_units = []
    for names in fixed_effects:
        if any(name in options.ids for name in names):
            of_units.append("^".join(names))
        else:
            terms.append(":".join(f"C({quoted(name)})" for name in names))

    sentences = ["Here | is Python's 'or', and does not start fixed effects as it does in fixest."]
    if of_units:
        sentences.append(
            f"Leave out those of {' and '.join(of_units)}: they would absorb the effects, and the "
            "standard errors allow for them."
        )
    if terms:
        sentences.append(
            f"Write fixed effects as covariates, {' + '.join(terms)}. For a log or an engine, "
            f"their columns go in a roster. {_DESIGN}"
        )
    sentences.append("If 'or' is meant, put it inside I(), as in I(a | b).")
    return sentences
