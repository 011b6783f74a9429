"""The KV cache as a radix tree over token ids, after SGLang's RadixAttention, with frames as its owners.

Ids are kept as strings, one character a token, because Python compares and searches those at the speed of C.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterable

from .stores import Slots, Store, no_slots
from .tiers import Tiers


def as_string(ids: Iterable[int]) -> str:
    return "".join(map(chr, ids))


def shared_length(first: str, second: str) -> int:
    """The length of the longest prefix of both."""
    if second.startswith(first):
        return len(first)
    return bisect_left(range(1, len(first) + 1), True, key=lambda size: not second.startswith(first[:size]))


class Node:
    """A run of tokens. If it is in memory, so is everything above it.

    Attributes:
        end: How many tokens there are from the root to its end.
        store: Where its states are; None if they must be computed again.
        owners: The frames and requests whose text ends here. With none, and no children, it is removed.
        anchors: The requests among those, and its children in memory. With none, it may leave memory.
    """

    __slots__ = ("anchors", "children", "end", "owners", "parent", "slots", "store", "tokens")

    def __init__(self, parent: Node | None, tokens: str) -> None:
        self.parent: Node = parent or self
        self.tokens = tokens
        self.end: int = parent.end + len(tokens) if parent else 0
        self.children: dict[str, Node] = {}
        self.store: Store | None = None
        self.slots = no_slots()
        self.owners = self.anchors = 0


class Prefixes:
    """Every prefix that an open frame or a running request holds."""

    def __init__(self, tiers: Tiers) -> None:
        self.tiers, self.memory = tiers, tiers.memory
        self.root = Node(None, "")
        self.root.owners = self.root.anchors = 1
        self._idle: OrderedDict[Node, None] = OrderedDict()  # what may leave memory, longest unused first

    def match(self, tokens: str) -> tuple[Node, Slots]:
        """Bring the longest known prefix of `tokens` into memory, and pin it there."""
        node, slots = self.root, no_slots()
        self._pin(node)
        while (child := self._child(node, tokens)) and self._fetch(child):
            slots += child.slots
            node = self._move_pin(node, child)
        return node, slots

    def extend(self, node: Node, tokens: str, slots: Slots) -> Node:
        """Take over a request's states from its pinned `node` to the end of `tokens`, and move the pin there.

        Where another request was first, the copies are freed and `slots` is changed to the shared ones.
        """
        while node.end < len(tokens):
            child = self._child(node, tokens)
            if child is None:
                child = node.children[tokens[node.end]] = Node(node, tokens[node.end :])
            own = slots[node.end : child.end]
            if child.store is self.memory:
                self.memory.give(own)
                slots[node.end : child.end] = child.slots
            else:
                self._place(child, self.memory, own)
            node = self._move_pin(node, child)
        return node

    def unpin(self, node: Node) -> None:
        self._loosen(node)
        self.disown(node)

    def own(self, node: Node) -> None:
        node.owners += 1

    def disown(self, node: Node) -> None:
        """Give up a prefix, and free the part of it that nobody else holds."""
        node.owners -= 1
        while not node.owners and not node.children:
            self._place(node, None, no_slots())
            del node.parent.children[node.tokens[0]]
            node = node.parent

    def make_room(self, count: int) -> bool:
        """Move suspended states out until `count` slots are free, and say whether they are."""
        while self.memory.free < count and self._idle:
            node = next(iter(self._idle))
            self._place(node, *self.tiers.put_away(node.slots) or (None, no_slots()))
        return self.memory.free >= count

    def _child(self, node: Node, tokens: str) -> Node | None:
        """The next node along `tokens`, split so that all of it matches."""
        child = node.children.get(tokens[node.end : node.end + 1])
        if child is None or tokens.startswith(child.tokens, node.end):
            return child
        size = shared_length(child.tokens, tokens[node.end : child.end])
        upper = node.children[child.tokens[0]] = Node(node, child.tokens[:size])
        upper.store, upper.slots = child.store, child.slots[:size]
        upper.anchors = int(child.store is self.memory)
        child.parent, child.tokens, child.slots = upper, child.tokens[size:], child.slots[size:]
        upper.children[child.tokens[0]] = child
        return upper

    def _fetch(self, node: Node) -> bool:
        if node.store is not None and node.store is not self.memory and self.make_room(len(node.slots)):
            slots = self.tiers.bring_back(node.store, node.slots)
            self._place(node, self.memory if slots else None, slots or no_slots())
        return node.store is self.memory

    def _place(self, node: Node, store: Store | None, slots: Slots) -> None:
        """Free a node's slots and give it others."""
        if node.store is not None:
            node.store.give(node.slots)
        if node.store is self.memory:
            self._idle.pop(node, None)
            self._loosen(node.parent)
        node.store, node.slots = store, slots
        if store is self.memory:
            self._anchor(node.parent)

    def _move_pin(self, node: Node, child: Node) -> Node:
        self._pin(child)
        node.owners -= 1
        node.anchors -= 1  # the child still anchors it
        return child

    def _pin(self, node: Node) -> None:
        node.owners += 1
        self._anchor(node)

    def _anchor(self, node: Node) -> None:
        node.anchors += 1
        self._idle.pop(node, None)

    def _loosen(self, node: Node) -> None:
        node.anchors -= 1
        if not node.anchors:
            self._idle[node] = None
