import pytest

from parkrylov._backends.compiled import kernel, levels, sweep


@pytest.fixture(params=["petsc", 2, 4, 8])
def tuned(request, monkeypatch):
    """Each back end, and the compiled one with each width of register that this CPU has."""
    if request.param == "petsc":
        return False
    if kernel.library() is None or kernel.lanes() < request.param:
        pytest.skip("the kernel lacks these registers")
    monkeypatch.setattr(kernel, "lanes", lambda: request.param)
    # Small systems then have many levels and strips, as large ones do.
    monkeypatch.setattr(levels, "_LEAST_LEVEL", 12)
    monkeypatch.setattr(sweep, "_STRIP_BYTES", 4096)
    return True
