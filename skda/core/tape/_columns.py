"""A recording in which each variable of many members is a vector of its own.

Models take a state apart and join it again at every step. Column by column, the compiler makes
one loop of all those steps. As a matrix, it gathers each column anew for every use.
"""

from dataclasses import replace

import torch

from skda.core.tape._recording import Operation, Recording, View

aten = torch.ops.aten
_MOST_COLUMNS = 12


def by_columns(recording: Recording) -> Recording:
    """For one whose constants are roots. The compiler drops the matrices that nothing reads."""
    splitter = _Splitter(replace(recording, roots=[*recording.roots], operations=[]))
    for step in recording.operations:
        splitter.add(step)
    return splitter.found


class _Splitter:
    def __init__(self, found: Recording) -> None:
        self.found, self._columns = found, dict[int, list[View]]()

    def add(self, step: Operation) -> None:
        target, root = step.target, self._matrix_made_by(step)
        if root is not None and step.name in ("cat", "stack") and step.args[1:] in ([1], [-1]):
            parts = [part for part in step.args[0] if 0 not in part.shape]
            if step.name == "cat":
                parts = [_column(part, k) for part in parts for k in range(part.shape[1])]
            return self._join(root, [self._copy(part, root) for part in parts])
        is_split = any(view.root in self._columns for view in step.views)
        if root is not None and is_split and torch.Tag.pointwise in step.function.tags:
            width = self.found.roots[root].shape[1]
            return self._join(root, [self._on_column(step, root, k) for k in range(width)])
        if target is not None:
            self._columns.pop(target.root, None)
        self.found.operations.append(step.mapped(self._resolved))
        return None

    def _matrix_made_by(self, step: Operation) -> int | None:
        """Or written to as a whole, if it is long and narrow."""
        root = step.target.root if step.target else step.roots[0] if step.roots else None
        if root is None or step.is_foreign or not step.gives_one or step.expected is not None:
            return None
        whole = self.found.whole(root)
        is_narrow = len(whole.shape) == 2 and 1 < whole.shape[1] <= _MOST_COLUMNS < whole.shape[0]
        return root if is_narrow and step.target in (None, whole) else None

    def _on_column(self, step: Operation, root: int, k: int) -> View:
        step = step.mapped(lambda value: self._resolved(_column(value, k)))
        if not step.target:
            return self._made(step, root)
        column = step.args[0] = self._copy(step.args[0], root)
        self.found.operations.append(step)
        return column

    def _copy(self, value: View, root: int) -> View:
        """So that a later write to either one leaves the other alone."""
        dtype = {"dtype": self.found.roots[root].dtype}
        return self._made(Operation(aten._to_copy.default, [self._resolved(value)], dtype), root)

    def _made(self, step: Operation, root: int) -> View:
        roots = self.found.roots
        self.found.operations.append(step._replace(roots=(len(roots),)))
        roots.append(roots[root].new_empty(len(roots[root])))
        return self.found.whole(len(roots) - 1)

    def _join(self, root: int, columns: list[View]) -> None:
        self._columns[root] = columns
        self.found.operations.append(Operation(aten.stack.default, [columns, 1], {}, (root,)))

    def _resolved(self, value: View) -> View:
        """A view of just one column, as a view of that column's vector."""
        if value.root not in self._columns:
            return value
        whole = self.found.whole(value.root)
        long = [(n, step) for n, step in zip(value.shape, value.strides, strict=True) if n != 1]
        k, rest = divmod(value.offset, whole.strides[1])
        if rest or k >= whole.shape[1] or long != [(whole.shape[0], whole.strides[0])]:
            return value
        return View(self._columns[value.root][k].root, value.shape, (1,) * len(value.shape), 0)


def _column(value: View, k: int) -> View:
    """Of an operand that broadcasts to a matrix."""
    if not value.shape:
        return value
    k = min(k, value.shape[-1] - 1)
    shape = value.shape[:-1] or (1,)
    return View(value.root, shape, value.strides[:1], value.offset + k * value.strides[-1])
