"""The paper's experiments give the step counts of an independent serial implementation."""

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from drivers.paper import experiments, figures  # noqa: E402


@pytest.mark.parametrize(
    ("degree", "t", "scale", "expected"),
    [
        (1, 0.5, None, [16, 17, 19]),
        pytest.param(1, 2, None, [31, 36, 43], marks=pytest.mark.once),
        pytest.param(2, 2, None, [31, 36, 42], marks=pytest.mark.once),
        pytest.param(1, 2, 10, [69, 69, 70], marks=pytest.mark.once),
        pytest.param(1, 2, 1, [None] * 3, marks=pytest.mark.once),
    ],
)
def test_steps_for_advection(degree, t, scale, expected):
    history = experiments.advection_history(degree, expected[-1] or 90, t=t, scale=scale)
    assert history.steps_needed() == expected
    assert history.scale == pytest.approx(scale or 201, rel=1e-3)


@pytest.mark.once
def test_the_wave(tmp_path):
    history = experiments.wave_history(54)
    # The other implementation started from a Gaussian too, but its width is not known.
    assert history.steps_needed() == pytest.approx([51, 51, 54], abs=4)
    ratios = (history.estimates / history.errors)[40:]
    assert ratios.min() > 0.9 and ratios.max() < 2
    figures.convergence(history, "Wave", "γ₂", tmp_path / "wave.png")
    assert (tmp_path / "wave.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.once
def test_the_stated_norms():
    norms = experiments.stated_norms()
    assert norms["advection ‖tA0‖"] == pytest.approx([95], rel=0.03)
    assert norms["advection ‖tεA1‖"] == pytest.approx([0.4, 6.0, 12.0], rel=0.01)
    assert norms["wave ‖tA0‖"] == pytest.approx([108], rel=0.01)
    assert norms["wave ‖tγ2A1‖"][1:] == pytest.approx([9.6, 12.9], rel=0.01)


@pytest.mark.slow
@pytest.mark.once
def test_the_slices_have_the_symmetry_of_their_damping():
    for (gamma1, gamma2), plane in experiments.wave_slices().items():
        assert np.allclose(plane, plane[::-1], atol=1e-6)
        assert np.allclose(plane, plane[:, ::-1], atol=1e-6) == (gamma1 == gamma2)


@pytest.mark.slow
@pytest.mark.once
def test_one_command_draws_all(launch, tmp_path):
    job = launch(2, "python", "-m", "drivers.paper", "--folder", str(tmp_path), timeout=900)
    assert job.returncode == 0, job.stderr
    assert len(list(tmp_path.glob("paper-*.png"))) == 6
    assert "Chebyshev: 76 at ε = 0.2, 76 at ε = 1, 76 at ε = 2" in job.stdout
    assert "not in 100 at ε = 2" in job.stdout
