"""What a run holds on to."""

from support import python

FIRST_IMPORT = """
import gc, weakref
class Large: pass
def solve():
    held = Large()
    import femopt.fem
    return weakref.ref(held)
left = solve()
gc.collect()
print(left() is None)
"""


def test_whoever_first_imports_the_stack_still_frees_its_arrays():
    assert python("-c", FIRST_IMPORT).stdout.split() == ["True"]
