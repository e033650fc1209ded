"""docs/file-format.md is enough to read a result."""

import hashlib
import re

import h5py
import numpy as np
import pytest

from parkrylov import LogRange, solve_second_order
from tests.harness.launching import ROOT

pytestmark = pytest.mark.once


@pytest.fixture(scope="module", params=["krylov", "stiff"])
def file(request, tmp_path_factory):
    """A result with every feature."""
    path, b = tmp_path_factory.mktemp("format") / "run.h5", np.eye(4)
    K = 2 * b - np.eye(4, k=1) - np.eye(4, k=-1)
    solve_second_order(
        {"1": b, "sqrt(k)": b / 10},
        b,
        {"k": K, lambda k: np.log(k): K / 10},
        b[1],
        0.3,
        {"k": LogRange(1, 1.1)},
        v0=b[2],
        inputs={"push": (b[1], "sin(t)"), "open": (b[2], None)},
        fixed=([0], 1.0, ([0, 1], [1, 2])),
        outputs={"1": b[1:2], "k": b[2:3]},
        labels={"k": "N/m"},
        coordinates=b[:, :3],
        rtol=1e-3,
        method=request.param,
        checkpoint=path,
    )
    with h5py.File(path, "r") as opened:
        yield opened


def leaves(group, path=""):
    """Paths and values, in the order of the hash."""
    members = dict(group.attrs) | dict(group)
    order = int if members.get("@kind") == b"list" else str
    for key in sorted((key for key in members if not key.startswith("@")), key=order):
        if isinstance(members[key], h5py.Group):
            yield from leaves(members[key], f"{path}/{key}")
        else:
            yield f"{path}/{key}", members[key]


def test_every_key_is_described(file):
    quoted = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "file-format.md").read_text("utf-8"))
    paths = (path for path, _ in leaves(file) if not path.startswith("/stats/"))
    keys = {key for path in paths for key in re.findall(r"[A-Za-z]\w*", path)}
    assert not keys - set(re.findall(r"\w+", " ".join(quoted)))


def test_the_hash_is_as_described(file):
    sha = hashlib.sha256()
    for path, leaf in leaves(file):
        if isinstance(leaf, h5py.Dataset) and "@crc32" in leaf.attrs:
            leaf = f"{leaf.dtype.str} {leaf.shape} {leaf.attrs['@crc32']}".encode()
        values = np.frombuffer(bytes(leaf), "u1") if isinstance(leaf, bytes) else np.asarray(leaf)
        sha.update(f"{path} {values.dtype.str} {values.shape}".encode() + values.tobytes())
    assert sha.hexdigest().encode() == file.attrs["@sha256"]
