"""What pyproject.toml cannot say: all packages that are found, and data folders from outside."""

from setuptools import find_packages, setup

# musik/shipped.py finds them again.
DATA = ["sweeps", "analysis/results"]
SHIPPED = {f"musik._shipped.{folder.replace('/', '.')}": folder for folder in DATA}

setup(packages=[*find_packages(include=["musik", "musik.*"]), *SHIPPED], package_dir=SHIPPED)
