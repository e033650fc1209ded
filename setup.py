"""Compiles the kernel. Everything else about the package is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

# A plain shared library, loaded through ctypes. It picks its instruction set as it runs, so
# -march=native would only tie it to this CPU; -ffast-math would break its checks for NaN.
# Debugging symbols would make the compiler take a quarter longer.
kernel = Extension(
    "parkrylov._backends.compiled._kernel",
    sources=["parkrylov/_backends/csrc/kernel.c"],
    depends=sorted(glob("parkrylov/_backends/csrc/*.h")),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast"],
    libraries=["m"],
    optional=True,
)

setup(ext_modules=[kernel])
