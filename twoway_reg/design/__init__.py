"""Who is in the experiment, in which arm, and how they were assigned. No outcome is held here.

- `sides`: the buyers or the sellers, with their arms, blocks, strata and clusters.
- `cells`: both sides together, which make the pairs, the cells and the effects.
- `scheme`: how one side was randomized, in terms of counts alone.
- `randomizer`: a side joined to a scheme, so that its units can be assigned again.
"""
