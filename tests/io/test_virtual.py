"""Virtual HDF5 data sets, whose sources HDF5 looks for in several places."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest

import grassgeo
from tests.io.samples import U


def write_virtual(path, source):
    with h5py.File(path, "w") as file:
        layout = h5py.VirtualLayout(U.shape, float)
        layout[...] = h5py.VirtualSource(source, "u", U.shape)
        file.create_virtual_dataset("u", layout)


# HDF5 reads the variable as it starts, so each case needs a process of its own.
AGREES_WITH_HDF5 = """
import sys, h5py, grassgeo
values = h5py.File(sys.argv[1])["u"][...]
try:
    assert (grassgeo.read(sys.argv[1]).values == values).all() and values.any()
    print("read")
except ValueError as error:
    assert "source.h5 is missing" in str(error) and not values.any()
"""


@pytest.mark.parametrize(
    ("prefix", "is_found"),
    [
        (os.pathsep.join(["absent", "FOLDER/parts"]), True),
        ("${ORIGIN}/parts", True),
        (os.pathsep.join(["absent", "${ORIGIN}/parts"]), False),  # HDF5 2.0 does not expand this
    ],
)
def test_a_source_is_missing_only_if_hdf5_cannot_find_it(tmp_path, prefix, is_found):
    (tmp_path / "parts").mkdir()
    with h5py.File(tmp_path / "parts/source.h5", "w") as file:
        file["u"] = U
    write_virtual(tmp_path / "all.h5", "source.h5")
    env = os.environ | {"HDF5_VDS_PREFIX": prefix.replace("FOLDER", str(tmp_path))}
    command = [sys.executable, "-c", AGREES_WITH_HDF5, tmp_path / "all.h5"]
    printed = subprocess.check_output(command, env=env, text=True)
    assert "read" in printed or not is_found


def test_a_source_that_is_missing_behind_another(tmp_path):
    write_virtual(tmp_path / "all.h5", "middle.h5")
    write_virtual(tmp_path / "middle.h5", "source.h5")
    with pytest.raises(ValueError, match=r"source\.h5 is missing"):
        np.asarray(grassgeo.read(tmp_path / "all.h5").values)
