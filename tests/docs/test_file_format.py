"""docs/file-format.md is enough to read a result."""

import hashlib
import re

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from parkrylov import LogRange, load, solve_second_order
from tests.harness.launching import ROOT

pytestmark = pytest.mark.once

SAMPLES = ROOT / "tests" / "store" / "format-2"
SCALES = {b"linear": np.positive, b"logarithmic": np.log, b"reciprocal": np.reciprocal}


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


def polynomials(indices, x):
    return np.prod(np.where(indices, np.sqrt(2) * np.cos(indices * np.arccos(x)), 1), axis=1)


@pytest.mark.parametrize("name, eps", [("driven", (0.6, 1.15)), ("second-order", (1.3,))])
def test_the_last_state_is_as_described(name, eps):
    path = SAMPLES / f"{name}.h5"
    with h5py.File(path, "r") as file:
        piece, is_free = file["pieces/0"], file["problem/fixed"][:] == 0
        x = []
        for k, value in enumerate(eps):
            ends = [piece[f"domain/{k}"].attrs[end] for end in ("lo", "hi")]
            variable = SCALES[piece[f"data/result/scales/{k}"].attrs["scale"]]
            lo, hi, here = variable(np.r_[ends, value])
            x.append(2 * (here - lo) / (hi - lo) - 1)
        state = piece[f"data/states/{len(piece['data/states']) - 1}"]
        weights = state.attrs["scale"] * polynomials(state["indices"][:], x)
        u = state["blocks"][:, : len(weights)] @ weights
        t = state.attrs["tau"] * piece["data/result"].attrs["time_unit"]
    assert_allclose(u, is_free * load(path).array(t, eps).ravel(), atol=1e-12)


def test_the_outputs_are_as_described():
    with h5py.File(SAMPLES / "krylov.h5", "r") as file:
        result = file["pieces/0/data/result"]
        segment = result[f"outputs/{len(result['outputs']) - 1}"]
        span = 1 / result.attrs["time_unit"] - segment.attrs["start"]
        blocks = np.tensordot(expm(span * segment["H"][:])[:, 0], segment["basis"][:], 1)
        y = polynomials(segment["indices"][:], 0.3) @ blocks
    assert_allclose(y, load(SAMPLES / "krylov.h5").outputs(1, 1.3), atol=1e-12)
