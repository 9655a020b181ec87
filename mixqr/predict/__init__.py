"""New rows, marginal predictions, averages and measures of fit."""
