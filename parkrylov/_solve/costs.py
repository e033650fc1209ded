"""Forecast the seconds that each method takes. Only their ratio matters much.

The constants were fitted on one core of an EPYC at `rtol=1e-6`: on diffusion in one to three
dimensions, on the models of `drivers/user_models.py`, and on small dense systems.
"""

from dataclasses import dataclass
from math import log10, prod, sqrt

# The stiff method's basis can hold so many unknowns whole.
TINY = 400


@dataclass(frozen=True)
class Traits:
    """Of the system of the first order."""

    size: int
    entries: int
    parameters: int
    inputs: int
    # t‖M⁻¹A‖ with M lumped, and the same of the terms that vary.
    stiffness: float
    variation: float
    is_damped: bool
    is_lumped: bool
    # Whether Python's overhead outweighs the products.
    is_small: bool
    ranks: int


def krylov_steps(traits: Traits) -> float:
    stiffness = traits.stiffness * (1 if traits.is_lumped else 3)
    steps = 6 * sqrt(stiffness) + 0.03 * stiffness if traits.is_damped else 1.7 * stiffness
    return 10 + steps


def krylov_seconds(traits: Traits) -> float:
    count, share = traits.parameters, traits.variation / max(traits.parameters, 1)
    degree = 4 + (2.6 * share**0.25 if traits.is_damped else 2 * sqrt(share)) if share else 0
    blocks = prod(1 + degree / k for k in range(1, count + 1))
    overhead = (2.5e-3 if traits.is_small else 5e-4) + 5e-7 * blocks**2
    step = overhead + 3e-10 * blocks * (traits.entries + 4 * traits.size) / traits.ranks
    bases = 1 + traits.inputs * traits.is_small
    with_mass = 1 if traits.is_lumped else 6 if traits.is_small else 4
    return krylov_steps(traits) * step * bases * with_mass


def whole_seconds(traits: Traits) -> float:
    """Of the stiff method, where it takes a small system as it stands."""
    return 0.2 + 3e-8 * traits.size**3


def stiff_seconds(traits: Traits, width: float) -> float:
    """For this bandwidth, which is about the size of the largest front in a factorisation."""
    size, spread = traits.size, max(traits.parameters, 1)
    solves = max(130 * log10(1 + traits.stiffness) - 100, 100) * spread
    dense = 0.0
    if not traits.is_damped:
        # An oscillation needs about a vector for each radian, and their modes at many values of ε.
        vectors = min(size, 20 + traits.stiffness, TINY)
        solves, dense = max(solves, 4 * vectors), 7e-7 * vectors**3 * spread
    factorisation = (4e-8 * size * width + 4e-10 * width**3) * (1 if traits.is_damped else 2)
    # One factorisation serves about 32 solves. More ranks gain little.
    return (
        0.05 + dense + solves * (7e-4 + (1.2e-7 * size + factorisation / 32) / sqrt(traits.ranks))
    )
