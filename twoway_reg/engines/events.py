"""The event stage on an engine: the one place that sees a period's rows one by one.

`selection` says which rows are events, and `EngineEvents.frames` what each event contributes.
`memory.events` does the same in memory. Nothing is run here, since a *frame* is a lazy query.

The user's columns get aliases, so that their names never enter a query. A *label* is a column that
describes a unit, such as its id, its assignment or its stratum. The labels that identify a unit
are its *keys*. An *amount* is a pair column, which on an engine must be numeric. An *input* is a
column that an event term reads, and may be of any type.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw

from ..data.request import Period, Request
from ..data.text import LABELS_TO_NUMBERS
from ..errors import DesignError
from ..formula.event_terms import EventTerm
from .backend import all_of, any_of, as_floats, integer_parts, is_long_integer
from .batches import is_wide
from .failures import explaining_errors
from .intermediates import Intermediates, with_intermediates
from .selection import TIME, Exposures, Key, in_window, looks_passed, within_windows
from .tables import WIDE_INTEGERS, table_of
from .terms import Input, translate_term
from .times import TimeColumn

#: The column that holds the number of the first look that takes an event.
LOOK = "first_look"
#: The column that is 1 on an event on which any screened amount is not 0, and otherwise null.
SCREENED = "screened"
#: Labels of these types are compared as text.
_AS_TEXT = (nw.Categorical, nw.Enum, nw.Unknown, *WIDE_INTEGERS)


class _Translation(NamedTuple):
    """An event term's expression, and the intermediates that it reads."""

    value: Any
    intermediates: Intermediates


class EngineEvents:
    """The events of a request's periods.

    With ``count``, only a look at every column shows that a row is blank, and an engine could
    then skip no column. Nor could a batch skip the columns of the other batches. Few tables have
    such rows, so in these two cases they are looked for only with `read_all_columns`, once a scan
    has met a row with no ids.
    """

    def __init__(
        self, request: Request, terms: Mapping[str, EventTerm], read_all_columns: bool = False
    ) -> None:
        self.request = request
        is_costly = request.experiment.counts_any_row or is_wide(request.experiment)
        self.skips_blank_rows = read_all_columns or not is_costly
        self.engine = table_of(request.experiment).engine
        history = request.history
        if history is not None and type(table_of(history).engine) is not type(self.engine):
            raise DesignError(
                f"{history.table.what} and the data must be in one engine. Load one into the "
                "other's."
            )

        #: The names of each side's labels, with the id first, and of its keys.
        self.side_labels = [request.unit_columns(axis) for axis in (0, 1)]
        self.side_keys = [_keys_of_side(request, axis) for axis in (0, 1)]
        self.keys = list(dict.fromkeys([*self.side_keys[0], *self.side_keys[1]]))
        #: The alias of each label and of each amount, by the user's name for it.
        labels = dict.fromkeys([*self.side_labels[0], *self.side_labels[1]])
        self.labels = {name: f"label{k}" for k, name in enumerate(labels)}
        amounts = request.experiment.valued_columns
        self.amounts = {name: f"amount{k}" for k, name in enumerate(amounts)}
        self._inputs = {name: f"input{k}" for k, name in enumerate(request.experiment.term_inputs)}
        self._terms = terms
        self._translations: dict[tuple[str, Period], _Translation] = {}

        #: The periods that are read from each table. One table is read once, even for two periods.
        self._groups = [[period] for period in request.periods]
        if request.options.history_is_in_data:
            self._groups = [request.periods]
        #: By period: its table's rows that may be events, their types, and their column of times.
        self._rows: dict[Period, Any] = {}
        self._types: dict[Period, Mapping[str, Any]] = {}
        self._times: dict[Period, TimeColumn] = {}
        for periods in self._groups:
            self._select(periods)
        for period in request.periods:
            for name in period.stored_columns:
                _check_numeric(name, self.amount_type(name, period), period)
        self._exposures = self._read_exposures()

    @property
    def marks_events(self) -> bool:
        """Whether the frames hold rows that are not the experiment's events."""
        return self.request.history is not None or self._exposures is not None

    def amount_type(self, name: str, period: Period) -> Any:
        """The type in which the engine stores an amount. A count is a whole number."""
        if name in period.event_terms:
            return nw.Int32() if period.event_terms[name].is_count else nw.Float64()
        return self._types[period][self.amounts[name]]

    def is_long(self, name: str, period: Period) -> bool:
        """Whether an amount is of a type of integer that a float cannot hold."""
        return is_long_integer(self.amount_type(name, period))

    def label_type(self, name: str) -> Any:
        """The type in which the experiment's table stores a label."""
        return self._types[self.request.experiment][self.labels[name]]

    def compared_type(self, name: str) -> Any:
        """The type in which a label is compared, which for a key must suit both periods."""
        in_data = _comparable(self.label_type(name))
        history = self.request.history
        if history is None or name not in self.keys:
            return in_data
        in_history = _comparable(self._types[history][self.labels[name]])
        if in_data == in_history:
            return in_data
        if in_data.is_integer() and in_history.is_integer():
            return nw.Int64()
        raise DesignError(
            f"The column {name!r} has the type {in_data} in data, and {in_history} in "
            f"{history.table.what}. Cast one of them in the engine."
        )

    def frames(
        self,
        amounts: Collection[str],
        tested: Collection[str],
        screened: Sequence[str],
        by_look: bool = False,
        marks_gaps: bool = False,
    ) -> list[Any]:
        """Each table's rows with some amounts, ready to be grouped by pair. Call this in a scan.

        The labels are in their compared types. The other columns begin with a period's `prefix`:
        ``event`` is 1, each amount is a float, and a long integer also has the floats ``_high``
        and ``_low``, which add up to it exactly. On a row that is no event of that period, they
        and the labels that are not keys are null. Where there are times, ``untimed`` and
        ``unexposed`` are 1 on the rows that `data.counts.SelectionCounts` counts, and else null.
        With `marks_gaps`, ``gap`` is likewise 1 on an event that lacks any of the `gap_columns`. An
        engine needs less memory to count them than it would to sum them. The history lacks the
        amounts `tested`. Those that are `screened` leave only `SCREENED`. With `by_look`, the
        experiment's events have the column `LOOK` too.
        """
        frames = []
        for periods in self._groups:
            columns = {self.labels[name]: self._compared(name, periods[0]) for name in self.keys}
            read = {}
            for period in periods:
                names = valued_among(amounts if period.is_history else {*amounts, *tested}, period)
                gaps = gap_columns(period) if marks_gaps else []
                read[period] = [*names, *gaps]
                columns |= self._period_columns(period, names, gaps)
                if screened and not period.is_history:
                    read[period] += screened
                    columns[SCREENED] = self._has_any_nonzero(screened, period)
                if by_look and not period.is_history:
                    columns[LOOK] = self._first_look(period)
            frames.append(self._rows_with(read).select(**columns))
        return frames

    def of_experiment(self, amounts: Collection[str]) -> Any:
        """The experiment's events alone, with what some amounts read. Call this within a scan."""
        experiment = self.request.experiment
        rows = self._rows_with({experiment: amounts})
        is_event = self._is_event(experiment)
        return rows if is_event is None else rows.filter(is_event)

    def amount(self, name: str, period: Period) -> Any:
        """Each event's value of an amount, as an expression on the rows that are read for it."""
        if name not in period.event_terms:
            return as_floats(nw.col(self.amounts[name]), self.amount_type(name, period))
        return self._translation(name, period).value

    def _translation(self, name: str, period: Period) -> _Translation:
        """Translate an event term, once."""
        if (name, period) not in self._translations:
            term = self._terms[name]
            inputs = {}
            for column in term.columns:
                alias = self._inputs[column]
                inputs[column] = Input(alias, self._types[period][alias])
            intermediates = Intermediates(prefix(period) + self.amounts[name])
            value = translate_term(term, inputs, table_of(period).engine, intermediates)
            self._translations[name, period] = _Translation(value, intermediates)
        return self._translations[name, period]

    def _rows_with(self, amounts: Mapping[Period, Collection[str]]) -> Any:
        """The selected rows of the table of some periods, with all that their `amounts` read."""
        unused = {*self.amounts.values(), *self._inputs.values()}
        terms = []
        for period, names in amounts.items():
            for name in names:
                unused.discard(self.amounts[name])
                if name in period.event_terms:
                    unused -= {self._inputs[column] for column in self._terms[name].columns}
                    terms.append(self._translation(name, period).intermediates)

        first = next(iter(amounts))
        rows = self._rows[first]
        if is_wide(self.request.experiment) and not self.skips_blank_rows:
            # An engine would not read the other batches' columns, but it would plan for them.
            aliases = self._aliases(first)
            read = {alias: name for alias, name in aliases.items() if alias not in unused}
            rows = self._within_windows(table_of(first).engine.select(read), first)
        return with_intermediates(self.engine, self._with_exposures(rows, first), terms)

    def _period_columns(
        self, period: Period, amounts: Sequence[str], with_gaps: Sequence[str]
    ) -> dict[str, Any]:
        """One period's columns in `frames`. ``gap`` marks a null in any column `with_gaps`."""
        columns = {f"{prefix(period)}event": nw.lit(1, nw.Int16)}
        for name in self._labels_in(period):
            if name not in self.keys:
                columns[self.labels[name]] = self._compared(name, period)
        gaps = [self.amount(name, period).is_null() for name in with_gaps]
        if gaps:
            columns[f"{prefix(period)}gap"] = nw.when(any_of(gaps)).then(nw.lit(1, nw.Int16))
        for name in amounts:
            target = prefix(period) + self.amounts[name]
            columns[target] = self.amount(name, period)
            if self.is_long(name, period):
                high, low = integer_parts(nw.col(self.amounts[name]))
                columns[f"{target}_high"] = high
                columns[f"{target}_low"] = low
        is_event = self._is_event(period)
        if is_event is not None:
            columns = {alias: nw.when(is_event).then(value) for alias, value in columns.items()}
        for field, condition in self.selection_conditions(period).items():
            columns[prefix(period) + field] = nw.when(condition).then(nw.lit(1, nw.Int16))
        return columns

    def _has_any_nonzero(self, amounts: Sequence[str], experiment: Period) -> Any:
        """1 on an event on which any of some amounts is not 0, and null on any other row."""
        condition = any_of([self.amount(name, experiment) != 0 for name in amounts])
        is_event = self._is_event(experiment)
        if is_event is not None:
            condition = is_event & condition
        return nw.when(condition).then(nw.lit(1, nw.Int16))

    def _first_look(self, experiment: Period) -> Any:
        """The number of the first look that takes a row, or null if the row is no event."""
        assert experiment.timing is not None
        look = looks_passed(self._times[experiment], experiment.timing.earlier_looks)
        is_event = self._is_event(experiment)
        return look if is_event is None else nw.when(is_event).then(look)

    def selection_conditions(self, period: Period) -> dict[str, Any]:
        """The condition on a row behind each field of `SelectionCounts` that the query counts."""
        conditions = {}
        if period in self._times and not (period.is_history and self._shares_table):
            conditions["untimed"] = self._times[period].is_missing
        if self._exposures is not None and not period.is_history:
            conditions["unexposed"] = self._exposures.is_early
            if self._shares_table:
                conditions["unexposed"] &= self._in_window(period)
        return conditions

    def _is_event(self, period: Period) -> Any:
        """The condition that a selected row is one of a period's events, or None if all are."""
        is_event = None
        if self._shares_table:
            is_event = self._in_window(period)
            if not period.is_history:
                is_event = is_event | self._times[period].is_missing
        if self._exposures is None or period.is_history:
            return is_event
        is_exposed = ~self._exposures.is_early
        return is_exposed if is_event is None else is_event & is_exposed

    @property
    def _shares_table(self) -> bool:
        return self.request.options.history_is_in_data

    def _in_window(self, period: Period) -> Any:
        assert period.timing is not None
        return in_window(self._times[period], period.timing.window)

    def _within_windows(self, rows: Any, period: Period) -> Any:
        """Keep those rows of a period's table that any of the table's windows may take."""
        if period.timing is None:
            return rows
        periods = self.request.periods if self._shares_table else [period]
        windows = [each.timing.window for each in periods if each.timing is not None]
        return within_windows(rows, self._times[period], windows)

    def _with_exposures(self, rows: Any, period: Period) -> Any:
        """Join the exposures to the rows of a period's table, if they apply to it."""
        if self._exposures is None or period.is_history:
            return rows
        keys = {f"joined_{self.labels[name]}": self._compared(name, period) for name in self.keys}
        return self._exposures.join(rows.with_columns(**keys))

    def _read_exposures(self) -> Exposures | None:
        experiment = self.request.experiment
        if experiment.timing is None or not experiment.timing.has_exposure:
            return None
        keys = {
            name: Key(
                f"joined_{self.labels[name]}", self.label_type(name), self.compared_type(name)
            )
            for name in self.keys
        }
        by_side = [{name: keys[name] for name in names} for names in self.side_keys]
        return Exposures(self.request, self._times[experiment], by_side)

    def _select(self, periods: Sequence[Period]) -> None:
        """Choose the rows and columns of one table that its periods need."""
        first = periods[0]
        table = table_of(first)
        read = self._aliases(first)
        deciding = self.request.blank_if_empty(first) if self.skips_blank_rows else []
        unread = {
            f"unread{k}": name for k, name in enumerate(deciding) if name not in read.values()
        }
        rows = table.engine.select(read | unread)
        with explaining_errors():
            types = rows.collect_schema()
        if first.timing is not None:
            time = TimeColumn.of(table.engine, first.timing.column, TIME, types[TIME])
            self._times |= dict.fromkeys(periods, time)
        rows = self._within_windows(rows, first)
        if self.skips_blank_rows:
            # Text comes last, so that an engine need not strip it in a row that has a number.
            aliases = sorted(types, key=lambda alias: types[alias] == nw.String)
            blanks = [is_blank(nw.col(alias), types[alias]) for alias in aliases]
            rows = rows.filter(~all_of(blanks))
        self._rows |= dict.fromkeys(periods, rows.drop(*unread) if unread else rows)
        self._types |= dict.fromkeys(periods, types)

    def _compared(self, name: str, period: Period) -> Any:
        """A label in its compared type. A number that is not a key is compared as a float."""
        column = nw.col(self.labels[name])
        dtype = self.compared_type(name)
        if name not in self.keys and is_number(dtype):
            return as_floats(column, dtype)
        if dtype == self._types[period][self.labels[name]]:
            return column
        return column.cast(dtype)

    def _labels_in(self, period: Period) -> list[str]:
        """The history says only which pair an event belongs to."""
        return self.keys if period.is_history else list(self.labels)

    def _aliases(self, period: Period) -> dict[str, str]:
        """The user's name of each column that is read in a period, by its alias."""
        aliases = {self.labels[name]: name for name in self._labels_in(period)}
        aliases |= {self.amounts[name]: name for name in period.stored_columns}
        aliases |= {alias: name for name, alias in self._inputs.items()}
        if period.timing is not None:
            aliases[TIME] = period.timing.column
        return aliases


def prefix(period: Period) -> str:
    """What the names of a period's columns begin with, once the periods share a frame."""
    return "past_" if period.is_history else "now_"


def valued_among(amounts: Collection[str], period: Period) -> list[str]:
    """Those of some amounts in which each of a period's events has a value."""
    return [name for name in period.valued_columns if name in amounts]


def gap_columns(period: Period) -> list[str]:
    """The columns in which one null leaves a pair without a factor, if such pairs are dropped.

    A batch must know of those pairs, but need not add up the columns to find them.
    """
    if period.options.missing != "drop":
        return []
    return [name for name in period.stored_columns if name not in period.filled_columns]


def is_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype == nw.Boolean)


def is_blank(column: Any, dtype: Any) -> Any:
    """The condition that a value is null, NaN or blank text."""
    if dtype.is_float():
        return column.is_null() | column.is_nan()
    if dtype == nw.String:
        return column.is_null() | (column.str.strip_chars() == "")
    return column.is_null()


def _keys_of_side(request: Request, axis: int) -> list[str]:
    """The columns that identify a unit: its id, and the block columns that every table has."""
    blocks = [
        name
        for name in request.options.block_columns
        if name in request.experiment.table
        and (request.rosters[axis] is None or request.in_roster(axis, name))
    ]
    if request.history is not None and not all(name in request.history.table for name in blocks):
        blocks = []
    return list(dict.fromkeys([request.options.ids[axis], *blocks]))


def _check_numeric(name: str, dtype: Any, period: Period) -> None:
    if is_number(dtype):
        return
    way_out = (
        "Cast it in the engine if it holds numbers, and give each label its number there if not. "
        f"{LABELS_TO_NUMBERS} Put a buyer's or seller's label in its roster."
    )
    if dtype.is_temporal():
        way_out = "Convert it in the engine, to a number of seconds or of days."
    way_out = period.for_each_event(name) or way_out
    raise DesignError(
        f"On an engine, a pair-level column must be numeric, and {name!r} of {period.table.what} "
        f"has the type {dtype}. {way_out}"
    )


def _comparable(dtype: Any) -> Any:
    return nw.String() if dtype in _AS_TEXT else dtype
