"""The compiled kernel. Without a C++ compiler the install goes on, and discovery uses NumPy in its place."""

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

setup(
    ext_modules=[Pybind11Extension("ispec_tasks.discovery._kernel", ["kernel/kernel.cpp"], cxx_std=17, optional=True)]
)
