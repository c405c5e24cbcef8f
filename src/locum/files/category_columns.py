"""Between a column of a category's values, as users have it, and its indicator columns."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from locum.files.tables import Table
from locum.problem.categories import categories_in, indicator, matching, require_value
from locum.problem.errors import located


def with_values(frame: pd.DataFrame, whole: Collection[str] = ()) -> pd.DataFrame:
    """The table for users: one column for each category, and the `whole` inputs as integers."""
    for name, own in categories_in(map(str, frame.columns)).items():
        is_one = frame[list(own)].to_numpy(float, na_value=np.nan) == 1
        values = np.array([*own.values(), None], object)
        column = values[np.where(is_one.any(axis=1), is_one.argmax(axis=1), -1)]
        position = min(list(frame.columns).index(each) for each in own)
        frame = frame.drop(columns=list(own))
        frame.insert(position, name, pd.Series(column, frame.index).infer_objects(), True)
    for name in (name for name in whole if list(frame.columns).count(name) == 1):
        if frame[name].dtype == float and (frame[name].dropna() % 1 == 0).all():
            frame = frame.astype({name: "Int64" if frame[name].hasnans else "int64"})
    return frame


def with_shares(draws: pd.DataFrame) -> pd.DataFrame:
    """Draws with indicators in the place of text, so that a mean is a value's probability."""
    columns: dict[Any, pd.Series] = {}
    for name, x in draws.items():
        is_text = not pd.api.types.is_numeric_dtype(x)
        columns |= (
            {indicator(str(name), v): 1.0 * (x == v) for v in x.unique()} if is_text else {name: x}
        )
    return pd.DataFrame(columns)


def with_indicators(table: Table, inputs: Iterable[str], others_missing: bool = False) -> Table:
    """The table with those indicators among `inputs` in the place of each category's column.

    An empty cell gives NaN. Any other value is an error, or with `others_missing` gives NaN too.
    """
    columns: dict[str, Any] = dict(table.grid.columns)
    for name, own in categories_in(inputs).items():
        if name not in columns:
            continue
        texts, values = table.shown(name), list(own.values())
        found = {text: matching(text, values) for text in dict.fromkeys(texts)}
        for text in (text for text in found if found[text] is None and text not in ("", "NA")):
            if not others_missing:
                with located(table.place(texts.index(text), name)):
                    require_value(text, values)
        del columns[name]
        for column, value in own.items():
            cells = [np.nan if found[text] is None else found[text] == value for text in texts]
            columns[column] = np.array(cells, float)
    is_same = columns.keys() == table.grid.columns.keys()
    return table if is_same else Table(table.name, replace(table.grid, columns=columns))
