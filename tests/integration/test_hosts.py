import subprocess
import sys

PROGRAM = """
import importlib, sys
import botorch_ext, botorch_ext.integration
assert not {"optuna", "ax"} & set(sys.modules)
for host in ("optuna", "ax"):
    sys.modules[host] = None
    try:
        importlib.import_module(f"botorch_ext.integration.{host}")
    except ImportError as error:
        print(error)
"""


def test_the_package_imports_no_host_and_names_the_extra_of_a_missing_one():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    assert "botorch_ext[optuna]" in output
    assert "botorch_ext[ax]" in output
