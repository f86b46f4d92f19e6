"""Where a program keeps each expression's values and derivatives.

Values are all needed again going backward. A derivative is needed only from its expression's last
user back to the expression itself, so long ones share their room, which then stays in the cache.
"""

from collections.abc import Mapping, Sequence

from bayes_sae.numerics.expression import Expression

# Shorter derivatives keep their own room, where one loop zeroes them all.
_LEAST_SHARED = 256


class Layout:
    """Places for ``nodes``, which are in order and keep ``scratch`` values behind their own.

    Attributes
    ----------
    n_values, n_derivatives : int
    n_cleared : int
        The first derivatives, which are to be zeroed before a backward sweep.
    to_clear : dict
        The place and length of the others, under the node before whose step they are to be zeroed.
    """

    def __init__(
        self,
        inputs: Sequence[Expression],
        nodes: Sequence[Expression],
        scratch: Mapping[Expression, int],
    ) -> None:
        given = set(inputs)
        if any(node.operation == "input" and node not in given for node in nodes):
            raise ValueError("The outputs depend on a variable that is not an input.")
        owners = [*inputs, *(node for node in nodes if node.operation not in ("input", "slice"))]
        self._values: dict[Expression, int] = {}
        self._derivatives: dict[Expression, int] = {}
        self.n_values = self.n_cleared = 0
        shared: dict[Expression, int] = {}
        unread: dict[Expression, int] = {}
        for node in owners:
            length = node.size + scratch.get(node, 0)
            self._values[node], self.n_values = self.n_values, self.n_values + length
            if length < _LEAST_SHARED or node in given or node is nodes[-1]:
                self._derivatives[node], self.n_cleared = self.n_cleared, self.n_cleared + length
            else:
                (unread if node.operation == "constant" else shared)[node] = length
        # Nothing reads the derivatives of constants, so they all go to one place.
        self._derivatives |= dict.fromkeys(unread, self.n_cleared)
        self.n_derivatives = self.n_cleared + max(unread.values(), default=0)
        self.to_clear: dict[Expression, list[tuple[int, int]]] = {}
        self._share([node for node in nodes if node.operation != "slice"], shared)

    def _share(self, nodes: Sequence[Expression], lengths: Mapping[Expression, int]) -> None:
        free: list[int] = []
        room: dict[int, int] = {}
        for node in reversed(nodes):
            for owner, _ in map(_owner, node.operands):
                if owner in lengths and owner not in self._derivatives:
                    length = lengths[owner]
                    fitting = [place for place in free if length <= room[place] < 2 * length]
                    if fitting:
                        free.remove(place := fitting[-1])
                    else:
                        place, self.n_derivatives = self.n_derivatives, self.n_derivatives + length
                        room[place] = length
                    self._derivatives[owner] = place
                    self.to_clear.setdefault(node, []).append((place, length))
            if node in lengths:
                free.append(self._derivatives[node])

    def value(self, node: Expression) -> int:
        owner, start = _owner(node)
        return self._values[owner] + start

    def derivative(self, node: Expression) -> int:
        owner, start = _owner(node)
        return self._derivatives[owner] + start


def _owner(node: Expression) -> tuple[Expression, int]:
    """The expression in whose room a slice lies, and where it starts there."""
    start = 0
    while node.operation == "slice":
        node, start = node.operands[0], start + node.detail
    return node, start
