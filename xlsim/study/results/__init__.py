"""The result folder, and the statistics, plots and exports that are made from it."""
