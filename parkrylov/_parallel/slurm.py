"""What SLURM's variables say of this node. By default SLURM sets no cgroup to find it from."""

import os
import re


def granted_bytes() -> int | None:
    """The job's memory on this node, or None if it has no limit."""
    per_cpu = integer("SLURM_MEM_PER_CPU") * integer("SLURM_CPUS_ON_NODE")
    return (integer("SLURM_MEM_PER_NODE") or per_cpu) * 2**20 or None


def tasks_on_node() -> int:
    """How many processes srun has started here, or 0."""
    # The shell of `srun --pty` carries the size of the allocation, but is one process.
    counts = "" if "SLURM_PTY_PORT" in os.environ else os.getenv("SLURM_STEP_TASKS_PER_NODE", "")
    node = integer("SLURM_NODEID")
    # "4(x2),3" means two nodes with four tasks each, and one with three.
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return 0


def integer(variable: str) -> int:
    """The value of a variable of the environment, or 0 if that is no whole number."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
