"""Ridge regression: the routes, their error bounds, and the fit."""
