"""The units, their arms and cells, and how each side was randomized."""
