"""How often `launch` holds the lift from treating everyone, in markets of choosing buyers.

    python benchmarks/launch.py [--draws N] [--markets NAME ...] [--csv FILE]

The truths are those of the expected month: the buyers and sellers are fixed, and their luck is
averaged out. Each draw has a new assignment and, if there is an effect, a new month's luck. Last
month's log is drawn once for each setting. The manual's page on simulations describes the markets.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import study  # noqa: F401  First, as it limits NumPy's threads.

sys.path.append(str(Path(__file__).parents[1]))  # The simulator is among the examples.

import numpy as np
import pandas as pd
from markets import make_markets
from tqdm import tqdm

from twoway_reg import DesignError, InferenceWarning, TwoSidedOLS, assign

ROWS = ["launch", "buyer_test", "seller_test"]
SETTING = ["market", "effect", "treated", "history"]
#: Each market's cases, as the direct effect and the share treated on each side.
USUAL_CASES = [(0.0, 0.5), (0.0, 0.2), (0.1, 0.5), (0.25, 0.5), (0.25, 0.2)]
OTHER_CASES = {
    "sellers": [*USUAL_CASES, (1.0, 0.5)],
    "both": [*USUAL_CASES, (0.1, 0.2), (1.0, 0.5), (1.0, 0.2)],
    "example": [(0.25, 0.5)],
    "large": [(0.25, 0.5)],
    "leaking": [(0.25, 0.5)],
    "huge": [(0.25, 0.5)],
}
#: This market is slow, and gets a fifth of the draws.
SLOW_MARKET = "huge"
#: For each overall share, the shares treated in the two strata of each side.
STRATA_SHARES = {0.5: {"small": 0.7, "large": 0.3}, 0.2: {"small": 0.3, "large": 0.1}}
#: A truth averages over enough months to hold this many buyers in all.
TRUTH_BUYERS = 300_000
#: Each use of random numbers has a stream apart.
HISTORY_STREAM = 0
TRUTH_STREAM = 1
DRAW_STREAM = 2
LEAST_COVERAGE = 0.9
MOST_FALSE_ALARMS = 0.06


class Experiment:
    """A market with a design. Strata split each side at its median budget or stock."""

    def __init__(self, market, share, stratified):
        self.market = market
        self.buyers = roster("buyer", market.budget)
        self.sellers = roster("seller", market.stock)
        self.shares = share
        self.strata = {}
        if stratified:
            self.shares = STRATA_SHARES[share]
            self.strata = {"buyer_strata": "buyer_size", "seller_strata": "seller_size"}

    def assigned(self, rng):
        """Return the two rosters under a new assignment."""
        fractions = {"buyer_fraction": self.shares, "seller_fraction": self.shares}
        seed = int(rng.integers(2**62))
        return assign(self.buyers, self.sellers, seed=seed, **fractions, **self.strata)

    def spend_by_arm(self, orders, side, units, arms):
        """Estimate the whole side's spend from its control arm and from its treated arm, (2,)."""
        share = self.shares
        if self.strata:
            share = units[f"{side}_size"].map(self.shares).to_numpy(float)
        chance_of_arm = np.where(arms == 1, share, 1 - share)
        spend = np.bincount(orders[side], orders["spend"], len(arms))
        return np.bincount(arms, spend / chance_of_arm)

    def lifts_of_month(self, rng):
        """Return the true log lift of each row in one month, (3,), as the example finds them.

        A test of one side treats the same shares of that side as the experiment does.
        """
        buyers, sellers = self.assigned(rng)
        wb = buyers["wb"].to_numpy()
        ws = sellers["ws"].to_numpy()
        luck = rng.integers(2**62)
        no_one = self.market.month(np.zeros_like(wb), np.zeros_like(ws), luck)
        everyone = self.market.month(np.ones_like(wb), np.ones_like(ws), luck)
        lifts = [everyone["spend"].sum() / no_one["spend"].sum()]
        tests = [
            (self.market.month(wb, np.ones_like(ws), luck), "buyer", buyers, wb),
            (self.market.month(np.ones_like(wb), ws, luck), "seller", sellers, ws),
        ]
        for orders, *side in tests:
            control, treated = self.spend_by_arm(orders, *side) / self.spend_by_arm(no_one, *side)
            lifts.append(treated / control)
        return np.log(lifts)

    def truths(self, rng):
        """Return the true lifts of the expected month, and their Monte Carlo errors, by row."""
        if self.market.effect == 0:
            return pd.Series(0.0, ROWS), pd.Series(0.0, ROWS)
        months = max(TRUTH_BUYERS // len(self.buyers), 4)
        logs = pd.DataFrame([self.lifts_of_month(rng) for _ in range(months)], columns=ROWS)
        return np.expm1(logs.mean()), np.exp(logs.mean()) * logs.sem()

    def untreated_month(self, seed):
        """Return a month with no one treated. It has a row for each pair, which reads faster."""
        orders = self.market.month(np.zeros(len(self.buyers)), np.zeros(len(self.sellers)), seed)
        return orders.groupby(["buyer", "seller"], as_index=False).sum()

    def read_outs(self, rng, draws, last_month):
        """Run the experiment many times. Return its read-outs without and with the history."""
        plain = []
        adjusted = []
        orders = self.untreated_month(rng)  # With no effect, this serves for every assignment.
        for _ in range(draws):
            buyers, sellers = self.assigned(rng)
            if self.market.effect != 0:
                orders = self.market.month(buyers["wb"].to_numpy(), sellers["ws"].to_numpy(), rng)
            reading = {"buyers": buyers, "sellers": sellers, **self.strata}
            plain.append(read_out(orders, **reading))
            adjusted.append(read_out(orders, history=last_month, **reading))
        return plain, adjusted


def roster(side, sizes):
    """Return a side's ids, with a column that says which half of `sizes` each unit is in."""
    size = np.where(sizes > np.median(sizes), "large", "small")
    return pd.DataFrame({side: range(len(sizes)), f"{side}_size": size})


def read_out(orders, **reading):
    """Return the figures of one fit by row and column, or None if it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = TwoSidedOLS.from_formula(
                "spend ~ C(wb)*C(ws)", orders, absent="zero", duplicates="sum", **reading
            )
            results = model.fit("guarded")
            caught.clear()  # The fit's own warnings concern its effects.
            table = results.launch()
            warned = any(each.category is InferenceWarning for each in caught)
            total = results.lifts().loc["total"]
        except DesignError:
            return None
    figures = {("launch", "warned"): warned}
    for column in table.columns:
        figures["total", column] = total[column]
        for row in ROWS:
            figures[row, column] = table.at[row, column]
    return figures


def summarize(read_outs, truth, truth_error):
    """Return a setting's figures. The total is judged against the truth of `launch`."""
    answers = pd.DataFrame([each for each in read_outs if each is not None])
    figures = {"draws": len(read_outs), "refused": len(read_outs) - len(answers)}
    figures["warned"] = answers["launch", "warned"].mean()
    truth_is_missed = answers["launch", "conf_low"].gt(truth["launch"])
    truth_is_missed |= answers["launch", "conf_high"].lt(truth["launch"])
    figures["silent_miss"] = (truth_is_missed & ~answers["launch", "warned"]).mean()
    for row in [*ROWS, "total"]:
        target = truth["launch" if row == "total" else row]
        low = answers[row, "conf_low"]
        high = answers[row, "conf_high"]
        if row in ROWS:
            figures[f"{row}_truth"] = target
            figures[f"{row}_truth_error"] = truth_error[row]
        figures[f"{row}_mean"] = answers[row, "estimate"].mean()
        figures[f"{row}_median"] = answers[row, "estimate"].median()
        figures[f"{row}_sd"] = answers[row, "estimate"].std()
        figures[f"{row}_coverage"] = ((low <= target) & (target <= high)).mean()
        figures[f"{row}_length"] = (high - low).mean()
        figures[f"{row}_significant"] = (answers[row, "p_value"] < 0.05).mean()
    return figures


def run(markets, names, draws):
    """Return a row of figures for each setting. Those with no effect get half again the draws."""
    settings = []
    for name in names:
        for effect, share in OTHER_CASES.get(name, USUAL_CASES):
            settings.append((name, effect, share))

    found = {}
    for name, effect, share in tqdm(settings, disable=None):
        market = replace(markets[name], effect=effect)
        experiment = Experiment(market, share, stratified=name == "strata")
        seed = [list(markets).index(name), round(100 * effect), round(100 * share)]
        last_month = experiment.untreated_month([HISTORY_STREAM, *seed])
        truths = experiment.truths(np.random.default_rng([TRUTH_STREAM, *seed]))

        rng = np.random.default_rng([DRAW_STREAM, *seed])
        count = 3 * draws // 2 if effect == 0 else draws
        if name == SLOW_MARKET:
            count //= 5
        plain, adjusted = experiment.read_outs(rng, count, last_month)
        found[name, effect, share, False] = summarize(plain, *truths)
        found[name, effect, share, True] = summarize(adjusted, *truths)
    return pd.DataFrame.from_dict(found, orient="index").rename_axis(SETTING).round(4)


def report(table):
    """Print the main figures, and then the settings that miss a target."""
    shown = ["refused", "warned", "launch_truth", "launch_mean", "total_mean", "launch_coverage"]
    shown += ["total_coverage", "launch_length", "launch_significant"]
    print(table[shown].to_string())
    low = table.query("effect <= 0.25 and launch_coverage < @LEAST_COVERAGE")
    alarming = table.query("effect == 0 and launch_significant > @MOST_FALSE_ALARMS")
    print("Coverage under the target:", low.index.tolist())
    print("False alarms over the target:", alarming.index.tolist())


def main():
    markets = make_markets()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=200, help="assignments for each setting")
    parser.add_argument("--markets", nargs="+", choices=markets, default=list(markets))
    parser.add_argument("--csv", help="write the figures to this file")
    arguments = parser.parse_args()
    table = run(markets, arguments.markets, arguments.draws)
    if arguments.csv:
        table.to_csv(arguments.csv)
    report(table)


if __name__ == "__main__":
    main()
