"""The manual's examples, the public names, and the package without its extras."""

import contextlib
import importlib.metadata
import re
import subprocess
import sys
import tomllib
import venv

import pytest

import grassgeo
from tests.helpers import ROOT, nnx_or_skip, python

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in page.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share their names. Those fenced as `py` need a cluster and are not run."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        with contextlib.suppress(pytest.skip.Exception):  # of this block alone
            if "nnx." in block:
                nnx_or_skip()
            exec(compile(block, page.name, "exec"), names)
    assert "grassgeo" in names


def anchors_of(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    broken = []
    for page in pages:
        text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([\w./#-]+)\)", text):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert not [name for name in grassgeo.__all__ if f"`{name}" not in text]
    assert importlib.metadata.version("grassgeo") == grassgeo.__version__


PUBLIC = {
    "grassgeo": "DynamicBasis GalerkinModel Geodesic GrassgeoWarning Layer PiecewiseGeodesic "
    "ReducedModel Report Snapshots Solution Status cg examples fit fit_dynamics fit_runs galerkin "
    "load loss manifold plot read riemannian riemannian_adam solve sweep",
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
    assert {key for key in defined if key[0] != "_"} <= set(module.__all__)


def test_every_package_that_is_imported_is_declared():
    """Not left to another package to bring, which a newer version of that may not do."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    del project["optional-dependencies"]["dev"]
    lines = sum(project["optional-dependencies"].values(), project["dependencies"])
    declared = {line.partition(">=")[0].lower() for line in lines}
    source = "".join(file.read_text("utf-8") for file in ROOT.glob("grassgeo/**/*.py"))
    imports = re.findall(r'^ *(?:import (\w+)|from (\w+)\S* import )|require\("(\w+)', source, re.M)
    modules = {"".join(groups) for groups in imports} - {*sys.stdlib_module_names, "grassgeo"}
    providers = importlib.metadata.packages_distributions()
    assert {"scipy", "h5py"} <= modules
    assert not [x for x in modules if declared.isdisjoint(map(str.lower, providers[x]))]


BARE = """
import jax
import numpy as np
settings = dict(jax.config.values)
import grassgeo, grassgeo.__main__
t = np.linspace(2, 5, 40)
wave = np.cos(np.linspace(0, 6, 60)[:, None] - 4 * t)
grassgeo.fit(wave, t, rank=2, reference="zero").save("model.npz")
assert grassgeo.load("model.npz").projection_error(wave, t) < 0.01
assert dict(jax.config.values) == settings and "site-packages" in grassgeo.__file__
print("fitted")
grassgeo.__main__.main()
"""


@pytest.mark.slow
def test_an_install_without_extras_fits_saves_and_loads_and_leaves_jax_settings_alone(tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    bare = tmp_path / "bare/bin/python"
    python("-m", "pip", "--python", bare, "install", "--quiet", "--no-compile", ROOT)
    done = subprocess.run([bare, "-Ic", BARE, "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "fitted\n", done.stderr
    assert done.returncode == 1 and done.stderr.endswith('pip install ".[cli]"\n')
