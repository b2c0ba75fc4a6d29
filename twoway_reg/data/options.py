"""The keywords that say how to read the data, and the errors that point to them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..design import Design
from ..errors import DesignError, check_choice, counted, examples, plain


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

    def __post_init__(self) -> None:
        check_choice("value of absent=", self.absent, ("raise", "zero", "exclude"))
        check_choice("value of duplicates=", self.duplicates, ("raise", "sum"))
        check_choice("value of missing=", self.missing, ("raise", "drop"))
        names = [*self.ids, *self.treatments]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < 4:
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
    def ids(self) -> tuple[str, str]:
        return self.buyer_id, self.seller_id

    @property
    def treatments(self) -> tuple[str, str]:
        return self.buyer_treatment, self.seller_treatment

    @property
    def controls(self) -> Sequence[Any]:
        """The control label of each side."""
        if isinstance(self.control, str) or not isinstance(self.control, Iterable):
            return self.control, self.control
        if not isinstance(self.control, tuple | list) or len(self.control) != 2:
            raise DesignError(
                f"control must be one label, or a pair (buyers', sellers'), not {self.control!r}."
            )
        return self.control

    @property
    def vouched(self) -> list[str]:
        """The names in `pair_covariates`."""
        given = self.pair_covariates
        if given is None:
            return []
        return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)

    def check_absent(self, design: Design, listed: int, example: str = "") -> None:
        """Refuse pairs with no row, unless the user has said what they mean."""
        if listed < design.pairs and self.absent == "raise":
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
    return (
        f", such as buyer {plain(design.buyers.ids[buyer])!r} and seller "
        f"{plain(design.sellers.ids[seller])!r}"
    )
