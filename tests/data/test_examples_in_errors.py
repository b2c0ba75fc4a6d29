"""An error shows the same examples, the smallest first, in any order of the data's rows."""

import itertools

import numpy as np
import pandas as pd
import pytest

import twoway_reg as tw
from twoway_reg.data.ids import look_up_units
from twoway_reg.data.tables import as_table


def grid():
    """A complete grid of twelve buyers and eight sellers."""
    data = pd.DataFrame(itertools.product(range(10, 22), range(8)), columns=["buyer", "seller"])
    return data.assign(wb=data.buyer % 2, ws=data.seller % 2, y=np.arange(len(data)) % 7)


def roster_of(data, *columns):
    return data[["buyer", *columns]].drop_duplicates()


def in_two_markets():
    """The same ids in each of two markets."""
    return pd.concat([grid().assign(market=name) for name in ("north", "south")], ignore_index=True)


def strangers():
    data = grid()
    return data, {"buyers": roster_of(data).query("buyer < 17")}


def varying_assignment():
    data = grid()
    data.loc[data.buyer.isin([19, 12, 15, 20]) & (data.seller == 3), "wb"] = 2
    return data, {}


def varying_stratum_in_two_markets():
    data = in_two_markets().assign(region="a")
    moved = data.buyer.isin([12, 15]) & (data.seller == 3)
    data.loc[moved, "region"] = data.market[moved]
    return data, {"blocks": "market", "buyer_strata": "region"}


def roster_disagrees():
    data = grid()
    roster = roster_of(data, "wb")
    wrong = data.buyer.isin([18, 13]) & (data.seller > 4)
    data.loc[wrong, "wb"] = data.seller[wrong]
    return data, {"buyers": roster}


def across_blocks():
    data = in_two_markets()
    roster = roster_of(data, "market").query("market == 'north'")
    west = data.query("market == 'south'").assign(market="west")
    return pd.concat([data, west], ignore_index=True), {"blocks": "market", "buyers": roster}


def spellings():
    data = grid()
    data["wb"] = np.array(["on", "control", "On", "Control"])[data.buyer % 4]
    return data, {}


def spellings_of_mixed_types():
    data = grid()
    data["wb"] = np.array([0, 1, "0", "1"], dtype=object)[data.buyer % 4]
    return data, {}


def no_row():
    data = grid()
    return data.query("buyer < 17"), {"buyers": roster_of(data)[::-1]}


def unclear_control():
    data = grid()
    data["wb"] = np.array(["red", "green", "blue"])[data.buyer % 3]
    return data, {}


def null_arms():
    data = grid()
    data["wb"] = np.array(["control", "null", "n/a"])[data.buyer % 3]
    return data, {}


#: Each bad table, with what its message shows when the ids are integers.
CASES = {
    strangers: "lacks: 17, 18, 19, ...",
    varying_assignment: "buyer 12 has 0, 2. Correct the rows of 12, 15, 19, ...",
    varying_stratum_in_two_markets: "buyer 12 has 'a', 'north'",
    roster_disagrees: "for the id 13, 5 against 1",
    across_blocks: "buyer 10 in market='south'",
    spellings: "spellings 'Control', 'control'",
    spellings_of_mixed_types: "spellings '0', 0",
    no_row: "buyers 17, 18, 19, ... have no row",
    unclear_control: "'blue', 'green', 'red'",
    null_arms: "the value 'n/a' for 4 buyers",
}


def message_of(data, keywords):
    with pytest.raises(tw.DesignError) as caught:
        tw.TwoSidedOLS.from_formula("y ~ wb * ws", data, **keywords)
    return str(caught.value)


def with_text_ids(table):
    return table.assign(buyer="b" + table.buyer.astype(str))


def coded_as_they_come(data):
    """Make the assignment a category in order of appearance, as an Arrow dictionary is."""
    return data.assign(wb=pd.Categorical(data.wb, categories=data.wb.unique()))


@pytest.mark.parametrize("ids", ["integers", "text"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_shuffling_the_rows_leaves_the_message(case, ids):
    data, keywords = case()
    assert CASES[case] in message_of(data, keywords)
    if ids == "text":
        data = with_text_ids(data)
        if "buyers" in keywords:
            keywords["buyers"] = with_text_ids(keywords["buyers"])
    expected = message_of(data, keywords)
    for seed in range(4):
        shuffled = data.sample(frac=1, random_state=seed)
        assert message_of(shuffled, keywords) == expected
        assert message_of(coded_as_they_come(shuffled), keywords) == expected


def test_grouped_rows_are_counted_by_their_weights():
    groups = as_table(pd.DataFrame({"buyer": ["a", None, "b", " "]}), "data")
    with pytest.raises(tw.DesignError, match="missing in 12 rows"):
        look_up_units("buyer", "buyer", (), groups, None, np.array([1, 5, 2, 7]))
