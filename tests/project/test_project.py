"""The manual's examples, the public names, and the package without its extras."""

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


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share their names. Those fenced as `py` need a cluster and are not run."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "grassgeo" in names


def anchors_of(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    broken = []
    for page in pages:
        text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([\w./#-]+)\)", text):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text()
    assert not [name for name in grassgeo.__all__ if f"`{name}" not in text]
    assert importlib.metadata.version("grassgeo") == grassgeo.__version__


PUBLIC = {
    "grassgeo": "DynamicBasis GalerkinModel Geodesic GrassgeoWarning Layer PiecewiseGeodesic "
    "ReducedModel Report Snapshots Solution Status cg examples fit fit_dynamics galerkin load "
    "loss manifold plot read riemannian riemannian_adam solve sweep",
    "grassgeo.cg": "Result adam conjugate_gradient run_restarts",
    "grassgeo.examples": "parabola pulses transport vortex_street",
    "grassgeo.loss": "relative_error",
    "grassgeo.manifold": "project retract transport",
    "grassgeo.plot": "animate convergence coordinates error_against_rank mode prediction "
    "reconstruction summary",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    """They are a promise: add one with care, and never take one away."""
    module = importlib.import_module(name)
    defined = {key for key, x in vars(module).items() if getattr(x, "__module__", None) == name}
    assert module.__all__ == PUBLIC[name].split()
    in_results = {"DynamicsReport", "Restarts", "Sweep"}  # there for pickles, once one needs them
    assert {key for key in defined if key[0] != "_"} <= {*module.__all__, *in_results}


BARE = """
import sys
for name in "typer h5py xarray matplotlib pandas zarr netCDF4 cftime pyvista".split():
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


@pytest.mark.slow
def test_without_extras_and_without_touching_jax_settings():
    done = python("-c", BARE, "demo", check=False)
    assert done.stdout == "fitted\n", done.stderr
    assert done.returncode == 1 and done.stderr.endswith('pip install ".[cli]"\n')
