"""The saved form of a model, a result or a scorecard: built-in types, under a format version.

Saved files must open in every later release. To change the form, raise `VERSION`, add a step to
`opened`, and keep a file of each version among the tests.
"""

from __future__ import annotations

import os
import pickle
from pathlib import Path
from typing import Any

from ..covariance import make_estimator
from ..design.cells import Design
from ..errors import DesignError, plain
from ..inference.estimates import Inference
from ..pipeline.analysis import Analysis, Fitted
from ..pipeline.metrics import Card
from .recipes import pack_recipe, unpack_recipe
from .regressions import (
    pack_design,
    pack_regression,
    pack_splits,
    unpack_design,
    unpack_regression,
    unpack_splits,
)
from .values import State, pack_array, unpack_array

VERSION = 2


def header(design: Design) -> State:
    """What every saved state starts with."""
    return {"format_version": VERSION, "sides": pack_design(design)}


def pack(analysis: Analysis) -> State:
    return {
        "formula": analysis.formula,
        "decompose": analysis.decompose,
        "notes": list(analysis.notes),
        "warnings": list(analysis.warnings),
        "regression": pack_regression(analysis.regression),
        "subgroups": pack_splits(analysis.splits),
        **pack_recipe(analysis.recipe),
    }


def pack_fit(inference: Inference) -> State:
    """The arguments of ``fit``."""
    cov_type, cov_kwds = inference.estimator.arguments()
    cov_kwds = {key: plain(value) for key, value in cov_kwds.items()}
    return {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": plain(inference.use_t)}


def opened(state: State) -> tuple[State, Design]:
    """A state of any version in the current form, and its design."""
    if state["format_version"] > VERSION:
        raise DesignError(
            f"This result was saved in format version {state['format_version']}, by a newer "
            f"twoway_reg. This one reads versions up to {VERSION}. Upgrade twoway_reg."
        )
    if state["format_version"] == 1:
        state = _from_version_1(state)
    return state, unpack_design(state["sides"])


def unpack(design: Design, state: State) -> Analysis:
    return Analysis(
        state["formula"],
        state["decompose"],
        unpack_regression(design, state["regression"]),
        unpack_recipe(state),
        tuple(state["notes"]),
        tuple(state["warnings"]),
        unpack_splits(design, state["subgroups"]),
    )


def pack_card(card: Card) -> State:
    return header(card.design) | {
        "metrics": {
            name: fitted if isinstance(fitted, str) else pack(fitted.analysis)
            for name, fitted in card.metrics.items()
        },
        "fit": pack_fit(card.example.inference),
        "correction": card.correction,
        "notes": list(card.notes),
        "warnings": list(card.warnings),
    }


def unpack_card(state: State) -> Card:
    state, design = opened(state)
    estimator = make_estimator(state["fit"]["cov_type"], state["fit"]["cov_kwds"])

    def fitted(packed: State) -> Fitted:
        analysis = unpack(design, packed)
        return Fitted(analysis, Inference(analysis.regression, estimator))

    metrics = {
        name: packed if isinstance(packed, str) else fitted(packed)
        for name, packed in state["metrics"].items()
    }
    return Card(metrics, state["correction"], tuple(state["notes"]), tuple(state["warnings"]))


def save(what: Any, cov_type: str, file: Any) -> None:
    """Pickle to a path or a binary file. Nothing is written unless all of it can be."""
    try:
        saved = pickle.dumps(what, protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise DesignError(
            f"The estimator {cov_type} cannot be saved: {error}. Define its class at the top level "
            "of a module, or save a fit under a named cov_type."
        ) from None
    if isinstance(file, str | os.PathLike):
        Path(file).write_bytes(saved)
    else:
        file.write(saved)


def _from_version_1(state: State) -> State:
    """Version 1 had one plain design, with the outcome last, and called the scores residuals."""
    products, by_buyer, by_seller = map(unpack_array, state["residuals"])
    regression = {
        **{key: state[key] for key in ("regressors", "columns", "moments")},
        "outcome": len(state["columns"]) - 1,
        "ratio": None,
        "counts": pack_array(unpack_array(state["moments"][0])[:, :, 0, 0].round()),
        "residuals": [*map(pack_array, (products[:, :, :1, :1], by_buyer[:1], by_seller[:1]))],
        "scores": state["residuals"],
        "warnings": [],
    }
    sides = [side | {"groupings": {}} for side in state["sides"]]
    return state | {"sides": sides, "regression": regression, "subgroups": {}}
