import sys

import pytest

from scaffold import Runtime

SOURCE = """
from scaffold import recursive, vote

@recursive
async def size(tree: Tree) -> int:
    return len(tree)

@recursive
async def voted(tree: Tree) -> int:
    return await vote(size, tree, ahead=1)

Tree = list
"""


@pytest.mark.skipif(
    sys.version_info < (3, 14), reason="before 3.14, Python itself evaluates annotations at once"
)
async def test_an_annotation_may_name_what_is_defined_later():
    names = {}
    exec(SOURCE, names)
    assert (await Runtime().run(names["voted"], [1, 2])).value == 2
