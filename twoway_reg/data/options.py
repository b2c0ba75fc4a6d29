"""The keywords that say how to read the data, and the errors that point to them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..design.cells import Design
from ..design.sides import GROUPINGS, SIDES, keyword_of
from ..errors import DesignError, check_choice, counted, examples, plain
from .values import check_spellings

_NAMING_COLUMNS = (
    "blocks",
    "buyer_strata",
    "seller_strata",
    "buyer_clusters",
    "seller_clusters",
    "subgroups",
)


@dataclass(frozen=True, eq=False)
class Options:
    """See `TwoSidedOLS.from_formula`. Past data have no assignments, so `assigned` is False."""

    buyer_id: str = "buyer"
    seller_id: str = "seller"
    buyer_treatment: str = "wb"
    seller_treatment: str = "ws"
    control: Any = None
    buyers: Any = None
    sellers: Any = None
    absent: str = "raise"
    pair_covariates: Sequence[str] = ()
    duplicates: str = "raise"
    missing: str = "raise"
    assigned: bool = True
    buyer_strata: Any = None
    seller_strata: Any = None
    buyer_clusters: Any = None
    seller_clusters: Any = None
    blocks: Any = None
    history: Any = None
    subgroups: Any = ()

    def __post_init__(self) -> None:
        check_choice("value of absent=", self.absent, ("raise", "zero", "exclude"))
        check_choice("value of duplicates=", self.duplicates, ("raise", "sum"))
        check_choice("value of missing=", self.missing, ("raise", "drop"))
        names = [*self.ids, *self.treatments]
        keywords = [f"{side}_{role}" for role in ("id", "treatment") for side in SIDES]
        for keyword, name in zip(keywords, names, strict=True):
            if not isinstance(name, str):
                raise _not_a_name(keyword, name)
        if len(set(names)) < 4:
            raise DesignError(
                "buyer_id, seller_id, buyer_treatment and seller_treatment must be the names of "
                f"four different columns, not {examples(names, 4)}."
            )
        if self.absent == "zero" and (self.buyers is None or self.sellers is None):
            raise DesignError(
                "absent='zero' needs both rosters, buyers= and sellers=, listing every randomized "
                "unit. Without them, units with no activity would vanish, which biases the effects."
            )

    @property
    def history_keyword(self) -> str:
        """What the user calls `history`. A plan's data are themselves the history."""
        return "history=" if self.assigned else "earlier="

    @property
    def ids(self) -> tuple[str, str]:
        return self.buyer_id, self.seller_id

    @property
    def treatments(self) -> tuple[str, str]:
        return self.buyer_treatment, self.seller_treatment

    @property
    def controls(self) -> Sequence[Any]:
        """The control label of each side."""
        if isinstance(self.control, str | bytes) or not isinstance(self.control, Iterable):
            return self.control, self.control
        if not isinstance(self.control, tuple | list) or len(self.control) != 2:
            raise DesignError(
                f"control must be one label, or a pair (buyers', sellers'), not {self.control!r}."
            )
        return self.control

    @property
    def declared_pair_covariates(self) -> list[str]:
        """The names in `pair_covariates`."""
        given = self.pair_covariates
        if given is None:
            return []
        return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)

    @cached_property
    def named_columns(self) -> dict[str, tuple[str, ...]]:
        """The columns of each design keyword that was given, and of `subgroups`."""
        named = {}
        for keyword in _NAMING_COLUMNS:
            given = getattr(self, keyword)
            if given is None:
                continue
            names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
            if not all(isinstance(name, str) for name in names):
                raise _not_a_name(keyword, given, "a column, or a list of names")
            if names:
                named[keyword] = tuple(dict.fromkeys(names))
        return named

    def groupings(self, k: int) -> dict[str, tuple[str, ...]]:
        """The columns of the blocks, strata and clusters of side `k`, for those that it has."""
        named = self.named_columns
        keywords = {kind: keyword_of(SIDES[k], kind) for kind in GROUPINGS}
        return {kind: named[own] for kind, own in keywords.items() if own in named}

    @property
    def subgroup_columns(self) -> tuple[str, ...]:
        return self.named_columns.get("subgroups", ())

    def check_absent(self, design: Design, listed: int, example: str = "") -> None:
        """Refuse pairs with no row, unless the user has said what they mean."""
        if listed == design.pairs:
            return
        for side, roster in zip(design.sides, (self.buyers, self.sellers), strict=True):
            if roster is None:
                advice = f"list every {side.name} in a roster, {side.name}s="
                check_spellings(f"The column {side.id_column!r}", side.ids, advice=advice)
        if self.absent == "raise":
            if not example and design.pairs - listed in map(len, design.sides):
                example = ", as many as one misspelt id would leave"
            raise DesignError(
                f"There is no row for {design.pairs - listed:,} of the {design.pairs:,} "
                f"buyer-seller pairs{example}. The effects average over all pairs, and a "
                "regression on only those that did something is biased. If nothing happened in "
                "the absent pairs, pass absent='zero' with the rosters buyers= and sellers=. If "
                "they were not eligible, as fixed before assignment, pass absent='exclude'."
            )

    def check_duplicates(self, repeated: int, example: str = "") -> None:
        """Refuse pairs with several rows, unless the user has asked to add them up."""
        if repeated and self.duplicates == "raise":
            raise DesignError(
                f"There are several rows for {counted(repeated, 'buyer-seller pair')}{example}. "
                "Each pair must count once, or busy pairs would weigh more than the rest. If the "
                "rows are events, pass duplicates='sum'; if they are copies, remove them."
            )

    def check_missing(self, counts: Mapping[str, int], where: str = "data") -> None:
        """Refuse missing outcomes and covariates, unless the user has asked to drop them."""
        found = [f"{name!r} ({counted(count, 'row')})" for name, count in counts.items() if count]
        if found and self.missing == "raise":
            raise DesignError(
                f"Values are missing in {where}: {', '.join(found)}. Fill them in, or pass "
                "missing='drop' to exclude those pairs. That is valid only if treatment does not "
                "affect what is missing."
            )


def such_as(design: Design, position: Any) -> str:
    """Name one pair as an example."""
    buyer, seller = design.locate(position)
    blocks = design.buyers.blocks
    return (
        f", such as buyer {plain(design.buyers.ids[buyer])!r} and seller "
        f"{plain(design.sellers.ids[seller])!r}"
    ) + ("" if blocks is None else f" in {blocks.label_of(int(buyer))}")


def _not_a_name(keyword: str, given: Any, wanted: str = "a column") -> DesignError:
    name = getattr(given, "name", None)
    example = name if isinstance(name, str) else "name"
    return DesignError(
        f"{keyword} must be the name of {wanted}, not a value of type {type(given).__name__}. Put "
        f"the values in the table, and pass {keyword}={example!r}."
    )
