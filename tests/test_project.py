"""The manual's examples, the package without its extras, and the direction of its imports."""

import ast
import importlib.metadata
import re

import pytest

import grassgeo
from tests.helpers import ROOT, python

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in page.read_text()
]
CORE = {"_numerics", "_qr", "manifold", "_geodesic", "_piecewise", "loss", "_energy", "_status"}
CORE |= {"_space", "_adam", "cg", "_starts", "_problem", "_overfit", "_search", "_implicit"}
CORE |= {"_compile", "_plan", "_solve", "_chain"}
EDGE = {"_readers", "_cli", "plot", "_view", "examples", "__main__", "__init__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share their names. Those fenced as `py` need a cluster and are not run."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "grassgeo" in names


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text()
    assert not [name for name in grassgeo.__all__ if f"`{name}" not in text]
    assert importlib.metadata.version("grassgeo") == grassgeo.__version__


PUBLIC = {
    "grassgeo": "DynamicBasis Geodesic GrassgeoWarning PiecewiseGeodesic Report Snapshots Solution "
    "Status cg examples fit load loss manifold plot read riemannian_adam solve sweep",
    "grassgeo.cg": "Result adam conjugate_gradient run_restarts",
    "grassgeo.examples": "parabola transport vortex_street",
    "grassgeo.loss": "relative_error",
    "grassgeo.manifold": "project retract transport",
    "grassgeo.plot": "animate convergence coordinates error_against_rank mode reconstruction "
    "summary",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    """They are a promise: add one with care, and never take one away."""
    module = importlib.import_module(name)
    defined = {key for key, x in vars(module).items() if getattr(x, "__module__", None) == name}
    assert module.__all__ == PUBLIC[name].split()
    assert {key for key in defined if not key.startswith("_")} <= set(module.__all__)


def test_imports_point_down():
    def floor(name):
        return 0 if name in CORE else 2 if name in EDGE else 1

    for path in (ROOT / "grassgeo").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("grassgeo"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(map(floor, names)) <= floor(path.stem), (path.name, names)


BARE = """
import sys
for name in "typer h5py xarray matplotlib pandas zarr netCDF4 cftime tqdm pyvista".split():
    sys.modules[name] = None
import jax
settings = dict(jax.config.values)
import grassgeo, grassgeo.__main__
from tests.helpers import T, waves
assert grassgeo.fit(waves(), T, rank=2).projection_error(waves(), T) < 0.1
assert dict(jax.config.values) == settings
print("fitted")
grassgeo.__main__.main()
"""


def test_without_extras_and_without_touching_jax_settings():
    done = python("-c", BARE, "demo", check=False)
    assert done.stdout == "fitted\n", done.stderr
    assert done.returncode == 1 and done.stderr.endswith('pip install ".[cli]"\n')
