import pytest

from parkrylov._blocks import kernel


@pytest.fixture(params=[k for k, n in kernel.LANES.items() if n <= kernel.lanes()])
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(kernel, "instruction_set", lambda: request.param)
