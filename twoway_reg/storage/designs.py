"""The saved form of a design: each side's units and arms, and its strata, clusters and blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..design.cells import Design
from ..design.sides import Grouping, Side
from .values import Packed, pack_array, pack_labels, unpack_array, unpack_index, unpack_labels


def pack_design(design: Design) -> list[Packed]:
    """Write a design as ``[buyers, sellers]``."""
    return [_pack_side(side) for side in design.sides]


def unpack_design(packed: list[Packed]) -> Design:
    buyers, sellers = packed
    return Design(_unpack_side(buyers), _unpack_side(sellers))


def pack_grouping(grouping: Grouping) -> list[Any]:
    """Write a grouping of units as ``[columns, codes, labels]``."""
    labels = pack_labels(grouping.labels.tolist())
    return [list(grouping.columns), pack_array(grouping.codes), labels]


def unpack_grouping(packed: list[Any]) -> Grouping:
    columns, codes, labels = packed
    return Grouping(tuple(columns), unpack_array(codes), unpack_index(labels))


def _pack_side(side: Side) -> Packed:
    return {
        "name": side.name,
        "id_column": side.id_column,
        "treatment_column": side.treatment_column,
        "ids": pack_labels(side.ids.tolist()),
        "levels": pack_labels(side.levels),
        "sizes": side.sizes.tolist(),
        "groupings": {kind: pack_grouping(grouping) for kind, grouping in side.groupings.items()},
        "has_old_weights": side.has_old_weights,
    }


def _unpack_side(packed: Packed) -> Side:
    # Each kind of grouping ("strata", "clusters" or "blocks") is a keyword of `Side`.
    groupings = {kind: unpack_grouping(grouping) for kind, grouping in packed["groupings"].items()}
    return Side(
        packed["name"],
        packed["id_column"],
        packed["treatment_column"],
        unpack_index(packed["ids"]),
        unpack_labels(packed["levels"]),
        np.array(packed["sizes"]),
        has_old_weights=packed["has_old_weights"],
        **groupings,
    )
