"""A command's libraries do without optional packages, which stay there for later."""

import subprocess
import sys

SCRIPT = """
import sys
from femopt.runtime.imports import without
from femopt.runtime.wording import on_command_line

on_command_line.set({})
with without("pydicom"):
    import nibabel
print("pydicom" in sys.modules)
import pydicom
"""


def test_only_a_command_hides_a_package_and_only_for_a_while():
    found = [
        subprocess.check_output([sys.executable, "-c", SCRIPT.format(is_command)], text=True)
        for is_command in (True, False)
    ]
    assert found == ["False\n", "True\n"]
