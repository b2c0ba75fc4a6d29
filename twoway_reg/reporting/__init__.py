"""Summaries, tables and plots of results that have already been computed.

What a report says is decided in `summary` (one fit), `comparison` (several fits) and `scorecards`,
which share the wording in `facts` and the rounding in `formatting`. How it looks is decided in
`table`, `latex` and `render`. Plots are drawn in `plots`, with the help of `canvas`.

`readout` chooses a scorecard's figures, and `card_facts` has its wording. They serve `scorecards`,
`scorecard_plots` and the HTML page in `report`.
"""
