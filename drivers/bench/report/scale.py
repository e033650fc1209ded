"""The tables of memory and of many ranks. Each function yields paragraphs."""

from collections.abc import Iterator

import numpy as np

from ..plan import GIB
from .cells import Part, checked, figure, marked, table

# The network that the cost model assumes: seconds for a message, and bytes a second for a rank.
LATENCY, BANDWIDTH = 2e-6, 1e9
_MODELLED_RANKS = (1, 10, 100, 1_000, 10_000)
_STRONG_GRID, _WEAK_GRID = 512, 64
# A box has this many neighbours.
_FACES = 6
# Two answers may each be off by the tolerance, in two terms of the checksum.
_AGREEMENT = 2e-8


def large(part: Part) -> Iterator[str]:
    run = part["run"]
    peak = marked(f"{figure(run['peak'] / GIB)} GiB", run["peak"] <= run["limit"])
    yield (
        f"The wave on {run['grid']}³ nodes ({run['unknowns']:,} unknowns, t = {run['t']:g}) "
        f"was given {figure(run['limit'] / GIB)} GiB, less the {figure(run['held'] / GIB)} GiB "
        f"that its {run['ranks']} ranks already held. Their peaks add up to {peak}. It took "
        f"{figure(run['seconds'])} s in a fresh process, for {run['stats']['steps']} steps "
        f"and {run['stats']['blocks']} blocks. Its error at the ends of the range is "
        f"{checked(run['error'], run['rtol'])}."
    )


def memory(part: Part) -> Iterator[str]:
    rows = []
    for run in part["growth"]:
        n, stats = run["unknowns"], run["stats"]
        step = [
            1e3 * run["seconds"] / stats["steps"],
            1e9 * run["seconds"] / stats["block_steps"] / n,
        ]
        held = [run["added"] / 2**20, run["added"] / n]
        rows.append([f"{n:,}", stats["steps"], stats["blocks"], *map(figure, step + held)])
    header = ["ms a step", "ns an unknown, block and step", "MiB added", "Bytes an unknown"]
    yield table(["Unknowns, on 2 ranks", "Steps", "Blocks", *header], rows)
    sizes = np.array(part["many"]["resident"]) / 2**20
    settled = len(sizes) // 10
    last = marked(f"{sizes[-1]:.1f}", sizes[-1] <= 1.05 * sizes[settled - 1])
    yield (
        f"One process holds {sizes[0]:.1f} MiB after 1 solve of the wave on "
        f"{part['many']['grid']}³ nodes, {sizes[settled - 1]:.1f} after {settled}, and {last} "
        f"after {len(sizes)}."
    )


def ranks(part: Part) -> Iterator[str]:
    rows = []
    for study in (part["strong"], part["weak"]):
        base = next(run for run in study if run["ranks"] > 1)
        for run in study:
            reductions, messages = _per_step(run, "reductions"), _per_step(run, "messages")
            difference = abs(run["checksum"] - study[0]["checksum"])
            rows.append(
                [
                    run["mode"],
                    run["ranks"],
                    f"{run['grid']}³",
                    run["steps"],
                    marked(f"{reductions:.2f}", reductions <= 1.25 * _per_step(base, "reductions")),
                    marked(
                        f"{messages:.2f}", messages <= 1.25 * _FACES * _per_step(base, "messages")
                    ),
                    figure(8 * run["halo_rows"] * _per_step(run, "block_steps") / 1024),
                    marked(
                        figure(run["bytes"] / 2**20),
                        run is study[0] or run["bytes"] <= 1.5 * base["bytes"],
                    ),
                    figure(run["resident"] / 2**20),
                    checked(difference, _AGREEMENT) if run["mode"] == "strong" else "",
                ]
            )
    a_step = ["Reductions a step", "Messages a step", "KiB received a step"]
    header = ["Scaling", "Ranks", "Grid", "Steps", *a_step, "MiB of vectors", "MiB resident"]
    yield table([*header, "Checksum against 1 rank"], rows)
    yield from _model(part["strong"][0], part["strong"][-1])


def _model(alone: Part, crowded: Part) -> Iterator[str]:
    """Rates come from the run on 1 rank, and counts from that on the most."""
    blocks, reductions = _per_step(crowded, "block_steps"), _per_step(crowded, "reductions")
    repeated = (alone["Small"] + alone["Other"]) / alone["steps"]
    shared = alone["seconds"] - alone["Small"] - alone["Other"]
    rate = shared / (alone["unknowns"] * alone["block_steps"])

    def cells(ranks: int, nodes: float) -> list[str]:
        work = rate * 2 * nodes * blocks
        halo = _FACES * (LATENCY + 8 * nodes ** (2 / 3) * blocks / BANDWIDTH) if ranks > 1 else 0
        step = work + repeated + halo + reductions * 2 * LATENCY * np.ceil(np.log2(ranks))
        return [figure(1e3 * step), f"{(work + repeated / ranks) / step:.0%}"]

    yield (
        f"**A model, not a measurement.** From the runs above, a step has {blocks:.1f} blocks and "
        f"{reductions:.2f} reductions. It costs {figure(1e9 * rate)} ns for each unknown and "
        f"block, and {figure(1e3 * repeated)} ms that every rank repeats. We assume "
        f"{LATENCY * 1e6:g} µs a message, {BANDWIDTH / 1e9:g} GB/s a rank, {_FACES} neighbours, "
        "2 log₂ P messages in turn for a reduction on P ranks, no overlap and no noise."
    )
    rows = [
        [f"{ranks:,}", *cells(ranks, _STRONG_GRID**3 / ranks), *cells(ranks, _WEAK_GRID**3)]
        for ranks in _MODELLED_RANKS
    ]
    strong, weak = f"ms a step, {_STRONG_GRID}³ in all", f"ms a step, {_WEAK_GRID}³ a rank"
    yield table(["Ranks (modelled)", strong, "Efficiency", weak, "Efficiency"], rows)


def _per_step(run: Part, count: str) -> float:
    return run[count] / run["steps"]
