"""The covariance between targets, from a table that is headed by their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from locum.files.cells import is_missing
from locum.files.tables import Table, read_table
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.errors import InputError, did_you_mean, listed
from locum.problem.limits import TARGETS
from locum.problem.targets import NORMAL, UNKNOWN, Targets
from locum.study.spec.columns import TableAccount, is_note
from locum.study.spec.headers import LEFT_OUT, our_names

KEY, ROW_NAMES = "target_covariance", "row names"
MAX_ROUNDING_RATIO = 1.25  # between two statements of one error: 0.025 may be printed as 0.02
MAX_ASYMMETRY = 1e-3  # between two cells, as a correlation; rounding to four digits gives less
MIN_EIGENVALUE = 1e-10  # of the correlations; below it, a double's own rounding decides the sign
SAME = 0.01  # relative, between two numbers that are one number, rounded
MAX_DIGITS = 12  # beyond this, rounding cannot be told from a double's own precision


@dataclass(frozen=True)
class TargetCovariance:
    rows: Indices  # of the targets
    se: Vector
    correlation: Matrix
    account: TableAccount

    def among(self, count: int) -> Matrix:
        """The correlations between all the targets."""
        whole = np.eye(count)
        whole[np.ix_(self.rows, self.rows)] = self.correlation
        return whole


@dataclass(frozen=True)
class _Square:
    """The table's numbers, with rows and columns in the order of its header."""

    table: Table
    headers: list[str]
    lines: list[int]  # the table's row for each header
    cells: Matrix

    def place(self, row: int, column: int) -> str:
        return self.table.place(self.lines[row], self.headers[column])


def load_covariance(
    source: Any, targets: Targets, columns: Mapping[str, str], folder: Path
) -> TargetCovariance:
    """`targets` have the errors that their own table gives."""
    name = KEY if isinstance(source, pd.DataFrame) else None
    table = read_table(source, folder, expected=targets.labels, name=name).named_by_rows(ROW_NAMES)
    TARGETS.require(len(table), table.name)
    rows, labelling, roles = _headed(table, targets, columns)
    own = targets.take(np.array(list(rows.values())))
    for k in np.flatnonzero(~np.isin(own.likelihoods, (NORMAL, UNKNOWN))):
        raise InputError(
            f'{table.name}: "{own.labels[k]}" has a {own.likelihoods[k]} likelihood '
            f"({own.places[k]}), and only normal targets can have a covariance. Give it as a "
            "value with a normal likelihood, or remove its row and column here."
        )
    lines = _lines(table, labelling, list(rows), own, columns)
    cells = np.column_stack([table.numbers(header) for header in rows])[lines]
    square = _Square(table, list(rows), lines, cells)
    covariance = _symmetric(square)
    _require_variances(square, own)
    se = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(se, se)
    np.fill_diagonal(correlation, 1.0)
    _require_positive_definite(square, correlation)
    warnings = [f"{table.name}: {caution}" for caution in table.cautions]
    warnings += _conflicts(table, own, se) + _rounding(table, covariance, correlation)
    others = correlation[~np.eye(len(se), dtype=bool)]
    span = f"Correlations run from {others.min():.3g} to {others.max():.3g}." if len(others) else ""
    account = TableAccount(table.name, roles, warnings, [*table.remarks, *filter(None, [span])])
    return TargetCovariance(np.array(list(rows.values())), se, correlation, account)


def _headed(
    table: Table, targets: Targets, columns: Mapping[str, str]
) -> tuple[dict[str, int], str, dict[str, str]]:
    """The target under each header; the column that names the rows, if any; each one's role."""
    names = our_names(table.columns, targets.labels, columns)
    rows, roles, labelling = dict[str, int](), dict[str, str](), ""
    for header, name in names.items():
        alike = [k for k, own in enumerate(targets.names) if own == name]
        if len(alike) > 1 and not {targets.labels[k] for k in alike} & {*names.values()} - {name}:
            raise InputError(
                f'{table.name}: "{header}" has {len(alike)} targets. Head a column for each, as '
                f"{listed((f'“{targets.labels[k]}”' for k in alike), 3)}."
            )
        if name in targets.labels or len(alike) == 1:
            row = targets.labels.index(name) if name in targets.labels else alike[0]
            if row in rows.values():
                raise InputError(f'{table.name}: "{name}" heads two columns. Remove one.')
            rows[header], roles[header] = row, "covariances"
        elif not labelling and _names_rows(table, header, targets):
            labelling, roles[header] = header, "the order of the rows"
        elif name in LEFT_OUT or is_note(header) or all(map(is_missing, table.shown(header))):
            roles[header] = "a note"
        else:
            raise InputError(
                f'{table.name}: the column "{header}" names no target. Head each column with a '
                f"target's name. {did_you_mean(header, targets.labels)}".strip()
            )
    if not rows:
        raise InputError(f"{table.name}: no column is headed by a target's name. Add the names.")
    return rows, labelling, roles


def _names_rows(table: Table, header: str, targets: Targets) -> bool:
    """A column of text that is no note, or any that holds the targets' names."""
    cells = set(table.shown(header))
    is_known = cells <= {*targets.labels, *targets.names, *table.columns}
    return is_known or (table.is_text(header) and not is_note(header))


def _lines(
    table: Table, labelling: str, headers: list[str], own: Targets, columns: Mapping[str, str]
) -> list[int]:
    """The table's row for each header. Rows that have no names are in the header's order."""
    if len(table) != len(headers):
        raise InputError(
            f"{table.name}: {len(headers)} columns are headed by targets, but there "
            f"{'is 1 row' if len(table) == 1 else f'are {len(table)} rows'}. Give a square "
            "matrix, with a row and a column for each of those targets."
        )
    if not labelling:
        return list(range(len(headers)))
    texts, lines = table.names(labelling), dict[int, int]()
    names = our_names(list(dict.fromkeys(texts)), own.labels, columns)
    known = {name: k for each in (own.names, headers, own.labels) for k, name in enumerate(each)}
    for line, text in enumerate(texts):
        if (k := known.get(names[text], known.get(text))) is None:
            raise InputError(
                f'{table.place(line)}: "{text}" heads no column. Name the rows as the columns '
                f"are named. {did_you_mean(text, headers)}".strip()
            )
        if lines.setdefault(k, line) != line:
            raise InputError(f'{table.place(line)}: "{text}" names two rows. Correct one.')
    return [lines[k] for k in range(len(headers))]


def _symmetric(square: _Square) -> Matrix:
    """An empty cell takes the number across the diagonal, as when one triangle is given."""
    cells = square.cells
    filled = np.where(np.isnan(cells), cells.T, cells)
    for row, column in np.argwhere(~np.isfinite(filled)):
        fix = "its variance" if row == column else "the covariance, or 0 if there is none"
        raise InputError(f"{square.place(row, column)}: a finite number is missing. Write {fix}.")
    for row in np.flatnonzero(np.diag(filled) <= 0).tolist():
        raise InputError(
            f"{square.place(row, row)}: the diagonal holds variances, which must be above zero, "
            f"and this is {filled[row, row]:g}. If it was rounded, save it with more digits."
        )
    sd = np.sqrt(np.diag(filled))
    for row, column in np.argwhere(np.abs(filled - filled.T) > MAX_ASYMMETRY * np.outer(sd, sd)):
        is_triangle = not (np.triu(filled, 1).any() and np.tril(filled, -1).any())
        fix = (
            "If this is one triangle of the covariance, leave the other empty and not zero. If it "
            "is a Cholesky factor, multiply it by its transpose."
        )
        raise InputError(
            f"{square.place(row, column)}: this is {filled[row, column]:g}, but the cell across "
            f"the diagonal ({square.place(column, row)}) is {filled[column, row]:g}. "
            f"{fix if is_triangle else 'A covariance is symmetric. Correct one, or clear it.'}"
        )
    return (filled + filled.T) / 2


def _require_variances(square: _Square, own: Targets) -> None:
    """Refuse a diagonal of ones, or of standard errors: the rest is then likely correlations."""
    diagonal, stated = np.diag(square.cells), np.isfinite(own.se)
    if stated.any() and np.allclose(diagonal[stated], own.se[stated] ** 2, SAME, 0):
        return
    fix = "Give covariances: each correlation times the standard errors of its two targets."
    if np.allclose(diagonal, 1, 1e-6, 0):
        raise InputError(
            f"{square.place(0, 0)}: the diagonal is all ones, so this seems to be a correlation "
            f"matrix. {fix} If the variances are truly 1, give those targets an se of 1."
        )
    if stated.sum() > 1 and np.allclose(diagonal[stated], own.se[stated], SAME, 0):
        raise InputError(
            f"{square.place(0, 0)}: the diagonal holds the targets' standard errors, and not their "
            f"squares. {fix}"
        )


def _require_positive_definite(square: _Square, correlation: Matrix) -> None:
    for row, column in np.argwhere(np.abs(correlation) > 1 + MAX_ASYMMETRY):
        raise InputError(
            f"{square.place(row, column)}: with the two variances, this makes a correlation of "
            f"{correlation[row, column]:.4g}, which is beyond ±1. Check the three cells."
        )
    if failed := lapack.dpotrf(correlation - MIN_EIGENVALUE * np.eye(len(correlation)))[1]:
        raise InputError(
            f"{square.place(failed - 1, failed - 1)}: the matrix is not positive definite: the "
            f'targets before "{square.headers[failed - 1]}" leave it no variance of its own. If '
            "the numbers were rounded, save them with more digits. If it follows from the others, "
            "as the last of some shares does, or a point of a curve with few parameters, remove it "
            "here and from the targets."
        )


def _conflicts(table: Table, own: Targets, se: Vector) -> list[str]:
    ratio = np.nan_to_num(np.maximum(se / own.se, own.se / se))
    if (worst := ratio.max()) <= MAX_ROUNDING_RATIO:
        return []
    k, differing = int(ratio.argmax()), own.take(ratio > MAX_ROUNDING_RATIO)
    return [
        f"{own.places[k]}: the standard error of {own.labels[k]} is {own.se[k]:.3g} here, but "
        f"{se[k]:.3g} in {table.name}, a factor of {worst:.3g}. The covariance replaces the error "
        f"of {listed(differing.labels, 3)}. Check that it is in the squared units of the values, "
        "and then clear those errors."
    ]


def _rounding(table: Table, covariance: Matrix, correlation: Matrix) -> list[str]:
    """Warn if rounding the cells could undo the variance of the best-known combination.

    That variance is the least eigenvalue, λ. A cell rounded to a unit u has an error of sd
    u / √12, which moves λ by that times the product of two entries of its eigenvector.
    """
    sizes = 10.0 ** np.floor(np.log10(np.where(covariance == 0, np.nan, np.abs(covariance))))

    def unit_among(scales: Matrix) -> Matrix:
        units = (scales * 10.0**-digits for digits in range(MAX_DIGITS))
        fits = (u for u in units if np.nanmax(np.abs((covariance / u + 0.5) % 1 - 0.5)) < 1e-4)
        return np.nan_to_num(next(fits, 0 * scales))

    # Cells are rounded to some significant digits, or to some decimals.
    unit = np.maximum(unit_among(sizes), unit_among(np.full(sizes.shape, np.nanmax(sizes))))
    values, axes = np.linalg.eigh(correlation)
    weights = axes[:, 0] / np.sqrt(np.diag(covariance))
    error = np.sqrt(2 * ((np.outer(weights, weights) * unit * (covariance != 0)) ** 2).sum() / 12)
    warning = (
        f"{table.name}: the targets are so closely correlated that rounding these numbers could "
        "change the posterior. If they were rounded, save them with more digits."
    )
    return [warning] * bool(2 * error > values[0] and len(values) > 1)
