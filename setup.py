"""The compiled kernel. Without a C++ compiler the install goes on, and discovery uses NumPy in its place."""

import sys

from pybind11.setup_helpers import Pybind11Extension
from setuptools import find_packages, setup

kernel = Pybind11Extension("ispec_tasks.graph.discovery._kernel", ["kernel/kernel.cpp"], cxx_std=17, optional=True)
if sys.platform != "win32":
    kernel.extra_compile_args += ["-O3", "-fno-math-errno"]  # so that its loops are vectorised

# Two folders are imported under other names.
flows = ["ispec_flows", *(f"ispec_flows.{name}" for name in find_packages("flows"))]
setup(packages=[*find_packages(include=["ispec_tasks*"]), *flows, "ispec_conf"], ext_modules=[kernel])
