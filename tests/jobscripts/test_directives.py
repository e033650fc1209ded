"""What the job scripts must get right before SLURM runs them."""

import pytest

from tests.harness.launching import ROOT

pytestmark = pytest.mark.once


@pytest.mark.parametrize("script", sorted(ROOT.glob("jobscripts/*")), ids=lambda path: path.name)
def test_no_directive_follows_a_command_or_the_place_for_one(script):
    text = script.read_text()
    head = text[: text.rindex("#SBATCH")]
    assert all(line.startswith("#") for line in head.splitlines() if line)
    assert "module load" in text and "module load" not in head
