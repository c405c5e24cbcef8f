"""A user's table of points, as `predict` and `run --at` read it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from locum.files.category_columns import with_indicators
from locum.files.tables import Table
from locum.problem.categories import category_of, declared, input_of
from locum.problem.errors import InputError, listed
from locum.problem.joints import Draws
from locum.problem.space import Domain, Space


def with_usual_values(table: Table, space: Space) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The inputs that a table of points gives; and those, with the inputs that it may leave out."""
    domain = usual_domain(space)
    table = with_indicators(table, space.input_names)
    given = pd.DataFrame({n: table.numbers(n) for n in space.input_names if n in table.frame})
    if not np.isfinite(given.to_numpy(float)).all():
        row, column = np.argwhere(~np.isfinite(given.to_numpy(float)))[0]
        needed = "a value" if category_of(name := given.columns[column]) else "a number"
        raise InputError(f"{table.place(row, input_of(name))}: this needs {needed}.")
    unknown = [str(column) for column in table.frame if column not in given]
    if missing := declared(name for name in domain.names if name not in given):
        fix = f"Add it, or rename one of the others: {listed(unknown)}." if unknown else "Add it."
        raise InputError(f"{table.name}: there is no column for {listed(missing)}.\n{fix}")
    if not len(given):
        raise InputError(f"{table.name}: there are no points. Add a row for each.")
    points = given.assign(**{name: v for name, v in domain.constants.items() if name not in given})
    return given, points


def usual_domain(space: Space) -> Domain:
    """What a table of points must give, and the usual value of every other input."""
    parameters = [
        replace(each, calibrate=False) if isinstance(each.distribution, Draws) else each
        for each in space.parameters
    ]
    unconstrained = replace(space, parameters=tuple(parameters), constraints=())
    return unconstrained.without_propagation().for_calibration()
