"""Name the cells of a state as its user would."""

import numpy as np

from ..core.runs import Array
from .layout import Field, Layout


def names_of(layout: Layout, cells: Array) -> list[str]:
    """For some entries of a flat state: the name of each whole field among them, and of each other cell."""
    names = []
    for field in layout.fields:
        own = cells[(cells >= field.span.start) & (cells < field.span.stop)] - field.span.start
        if own.size == field.span.stop - field.span.start > 0:
            names.append(_name(field))
        else:
            names += [_cell_name(field, int(cell)) for cell in (own if field.valid is None else field.valid[own])]
    return names


def _name(field: Field) -> str:
    return "state" if field.name is None else str(field.name)


def _cell_name(field: Field, cell: int) -> str:
    labels, place = field.labels, np.unravel_index(cell, field.shape)
    parts = [str(labels.indexes[dim][k] if dim in labels.indexes else k) for dim, k in zip(labels.dims, place)]
    return f"{_name(field)}[{', '.join(parts)}]"
