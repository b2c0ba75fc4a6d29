"""The values of an experiment's variables on its pairs, and the few sums that a regression reads.

A *store* holds the pairs and meets the protocol `sums.Pairs`. The two stores in memory are here,
and the store on an engine is in `engines`.

- `sums`: variables, columns, their sums, and the protocol. Read this first.
- `grid`: the store for every pair of a plain design, as matrices.
- `sparse`: the store for a list of pairs. `listing` keeps that list in order.
- `absent`: the sums over the pairs that are not listed, in closed form.
- `noise`: the two-way analysis of variance. `clusters` feeds it the totals of pairs of clusters.
- `joining`: puts the history's variables beside the experiment's.
- `surface`: a value on every pair, in a form that is summed under many assignments at once.
"""
