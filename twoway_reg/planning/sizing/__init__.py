"""Size an experiment from past data: `power` and `plot_power`."""
