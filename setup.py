"""The compiled kernel. Without a C++ compiler the install goes on, and discovery uses NumPy in its place."""

import sys

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

kernel = Pybind11Extension("ispec_tasks.discovery._kernel", ["kernel/kernel.cpp"], cxx_std=17, optional=True)
if sys.platform != "win32":
    kernel.extra_compile_args += ["-O3", "-fno-math-errno"]  # so that its loops are vectorised
setup(ext_modules=[kernel])
