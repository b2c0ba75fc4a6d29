"""The saved form of a model, a result or a scorecard: built-in types, under a format version.

To *pack* an object is to write it as dictionaries, lists, numbers, text and bytes, so that a file
depends on none of our classes and on no version of NumPy or pandas. A saved model is one
dictionary, and a saved result is the same with the arguments of ``fit`` under the key "fit". The
pairs are never saved.

Saved files must open in every later release. `versions` says how to change the form.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..covariance import make_estimator
from ..design.cells import Design
from ..errors import DesignError, NoAnswer, plain, warn
from ..inference.checks.verdict import Check
from ..inference.doubts import old_weights_warnings
from ..inference.estimates import Inference
from ..pipeline.scorecard_state import ScorecardState
from ..pipeline.states import ModelState, ResultState
from .designs import pack_design, unpack_design
from .looks import pack_looks, unpack_looks
from .recipes import pack_recipe, unpack_recipe
from .regressions import (
    pack_regression,
    pack_subgroup_fits,
    unpack_regression,
    unpack_subgroup_fits,
)
from .values import Packed, pack_array, unpack_array
from .versions import VERSION, upgraded


def pack_model(model: ModelState) -> Packed:
    """Return the saved form of a model."""
    return _header(model.design, model.checks) | _pack_without_design(model)


def unpack_model(packed: Packed) -> ModelState:
    """Rebuild a model's state from a saved model or result, of any version."""
    packed = upgraded(packed)
    model = _unpack_with_design(unpack_design(packed["sides"]), packed)
    warn(old_weights_warnings(model.design, model.subgroup_designs))
    return replace(model, checks=_unpack_checks(packed))


def pack_fit_arguments(inference: Inference) -> Packed:
    """Return the keywords with which ``fit`` would choose the same estimator and reference."""
    cov_type, cov_kwds = inference.estimator.arguments()
    return {
        "cov_type": cov_type,
        "cov_kwds": {keyword: plain(value) for keyword, value in cov_kwds.items()},
        "use_t": plain(inference.use_t),
    }


def pack_scorecard(card: ScorecardState) -> Packed:
    """Return the saved form of a scorecard. A metric with no answer is saved as its reason."""
    metrics: dict[str, Packed | str] = {}
    for name, fit in card.metrics.items():
        if isinstance(fit, NoAnswer):
            metrics[name] = fit.reason
        else:
            metrics[name] = _pack_without_design(fit.model)
    return _header(card.design, card.checks) | {
        "metrics": metrics,
        "fit": pack_fit_arguments(card.first_fit.inference),
        "correction": card.correction,
        "notes": list(card.notes),
        "warnings": list(card.warnings),
        "primary": card.primary,
        "intended_shares": [pack_array(shares) for shares in card.intended_shares],
        "looks": pack_looks(card.looks),
        "events": plain(card.events),
        "dates": list(card.dates),
    }


def unpack_scorecard(packed: Packed) -> ScorecardState:
    """Rebuild a scorecard's state from its saved form, of any version."""
    packed = upgraded(packed)
    design = unpack_design(packed["sides"])
    estimator = make_estimator(packed["fit"]["cov_type"], packed["fit"]["cov_kwds"])
    metrics: dict[str, ResultState | NoAnswer] = {}
    for name, packed_metric in packed["metrics"].items():
        if isinstance(packed_metric, str):
            metrics[name] = NoAnswer(packed_metric)
        else:
            model = _unpack_with_design(design, packed_metric)
            metrics[name] = ResultState(model, Inference(model.regression, estimator))
    card = ScorecardState(
        metrics=metrics,
        correction=packed["correction"],
        notes=tuple(packed["notes"]),
        warnings=tuple(packed["warnings"]),
        checks=_unpack_checks(packed),
        primary=packed["primary"],
        intended_shares=tuple(map(unpack_array, packed["intended_shares"])),
        looks=unpack_looks(packed["looks"]),
        events=packed["events"],
        dates=tuple(packed["dates"]),
    )
    warn(old_weights_warnings(design, card.first_fit.model.subgroup_designs))
    return card


def save(result: Any, cov_type: str, file: Any) -> None:
    """Pickle a result or a scorecard to a path or a binary file, or else write nothing.

    A user's own estimator is the only part that may fail to pickle, so the error names `cov_type`.
    """
    try:
        saved = pickle.dumps(result, protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise DesignError(
            f"The estimator {cov_type} cannot be saved: {error}. Define its class at the top level "
            "of a module, or save a fit under a named cov_type."
        ) from None
    if isinstance(file, str | os.PathLike):
        Path(file).write_bytes(saved)
    else:
        file.write(saved)


def load(file: Any) -> Any:
    """Unpickle whatever a path or a binary file holds."""
    saved = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    return pickle.loads(saved)


def _header(design: Design, checks: Sequence[Check]) -> Packed:
    """Return what every saved form starts with. A scorecard's metrics share all of it."""
    return {
        "format_version": VERSION,
        "sides": pack_design(design),
        "checks": [[check.name, check.p_value, check.warning] for check in checks],
    }


def _unpack_checks(packed: Packed) -> tuple[Check, ...]:
    return tuple(Check(*check) for check in packed["checks"])


def _pack_without_design(model: ModelState) -> Packed:
    return {
        "formula": model.formula,
        "decompose": model.decompose,
        "notes": list(model.notes),
        "warnings": list(model.warnings),
        "regression": pack_regression(model.regression),
        "subgroups": pack_subgroup_fits(model.subgroup_fits),
        **pack_recipe(model.recipe),
    }


def _unpack_with_design(design: Design, packed: Packed) -> ModelState:
    return ModelState(
        formula=packed["formula"],
        decompose=packed["decompose"],
        regression=unpack_regression(design, packed["regression"]),
        recipe=unpack_recipe(packed),
        notes=tuple(packed["notes"]),
        warnings=tuple(packed["warnings"]),
        subgroup_fits=unpack_subgroup_fits(design, packed["subgroups"]),
    )
