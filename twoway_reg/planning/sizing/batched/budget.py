"""How many batched placebos a plan has time for, judged from the sizes of the past data alone.

A plan should take about as long as forty fits. A fit's time goes mostly with the stored pairs, and
a placebo's with the clusters. *Work* is counted in units of what one placebo spends on one cluster.
The numbers here were measured with ``benchmarks/plans.py``.
"""

from __future__ import annotations

from ....pairs.grid import Grid
from ....pairs.sparse import SparsePairs
from ....regression.solution import LeastSquares
from ..refits import stored_pairs

#: A plan draws at least this many placebos, and twice as many if they cannot be calibrated.
LEAST_DRAWS = 300
#: With more columns that vary by pair, the matrices of their products would take too much memory.
MOST_PAIRED_COLUMNS = 16

#: The work that a plan may do: so much, and so much more for each stored pair.
_FIXED_WORK = 1_200_000
_WORK_PER_PAIR = 10
#: A cluster takes more than one unit of work where there are more than so many columns.
_USUAL_COLUMNS = 5
#: The work for a pair of clusters, times the squared number of columns that vary by pair.
_PRODUCT_WORK = 1 / 8000
#: With strata on both sides, the work for a cluster in each of the other side's strata.
_CORNER_WORK = 0.1


def can_batch(solution: LeastSquares) -> bool:
    """Whether the past regression has few enough columns that vary by pair."""
    return _paired_columns(solution) <= MOST_PAIRED_COLUMNS


def affordable_draws(pairs: Grid | SparsePairs, solution: LeastSquares) -> int:
    """Return the number of placebos that there is time for, which may be below `LEAST_DRAWS`."""
    stored = stored_pairs(pairs)
    buyer_counts = pairs.design.buyers.scheme.counts
    seller_counts = pairs.design.sellers.scheme.counts
    buyers = int(buyer_counts.sum())
    sellers = int(seller_counts.sum())
    cluster_pairs = min(stored, buyers * sellers)

    work = (buyers + sellers) * max(len(solution.columns) / _USUAL_COLUMNS, 1.0)
    work += _PRODUCT_WORK * cluster_pairs * _paired_columns(solution) ** 2
    blocks = len(pairs.design.buyers.block_sizes)
    if min(len(buyer_counts), len(seller_counts)) > blocks:
        split_rows = min(buyers * len(seller_counts), sellers * len(buyer_counts)) / blocks
        work += _CORNER_WORK * min(split_rows, cluster_pairs)
    return int((_FIXED_WORK + _WORK_PER_PAIR * stored) / work)


def _paired_columns(solution: LeastSquares) -> int:
    return sum(column.paired for column in solution.columns)
