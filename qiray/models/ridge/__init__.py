"""Ridge regression. Start at `_ridge.py`; `_route_choice.py` and `_solver_choice.py` lead to the solvers."""
