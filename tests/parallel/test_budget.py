"""Sizes as people write them, and the memory that a job really has."""

import pytest

from parkrylov import InputError
from parkrylov._parallel import memory
from parkrylov._parallel.memory import budget, format_size, free_on_node, parse_size

G = 2**30


@pytest.mark.parametrize("size", ["4G", "4 GiB", "4gb", "4096M", "0.00390625T", 4 * G, 4.0 * G])
def test_sizes(size):
    assert parse_size(size) == 4 * G


@pytest.mark.parametrize("size", ["", "G", "-1G", "4X", "4,5G", 0, float("nan"), True, [1]])
def test_bad_sizes(size):
    with pytest.raises(InputError, match="such as '4G'"):
        parse_size(size)


@pytest.mark.parametrize("size", [1, 999, 999.7, 1000, 1023.9 * 1024, 3.21 * G, 5e15])
def test_a_printed_size_can_be_typed_back(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.005)


V2 = {"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/step/memory.max": "max\n"}
LIMITS = {
    "no limit": (V2, 16 * G),
    "a limit above our group, with cached files": (
        V2
        | {
            "sys/fs/cgroup/job/memory.max": 4 * G,
            "sys/fs/cgroup/job/memory.current": 3 * G,
            "sys/fs/cgroup/job/memory.stat": f"anon 5\ninactive_file {G}\n",
        },
        2 * G,
    ),
    "a container": (V2 | {"sys/fs/cgroup/memory.max": G}, G),
    "a limit past the machine": (V2 | {"sys/fs/cgroup/memory.max": 99 * G}, 16 * G),
    "version 1": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/job\n",
            "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": 8 * G,
            "sys/fs/cgroup/memory/slurm/job/memory.usage_in_bytes": G,
        },
        7 * G,
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_cgroup_limits(tmp_path, name):
    files, expected = LIMITS[name]
    for path, text in (files | {"proc/meminfo": f"MemAvailable:  {16 * 2**20} kB\n"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(str(text))
    assert free_on_node(tmp_path) == expected


def test_the_ranks_of_a_node_share_what_is_free(comm, monkeypatch):
    monkeypatch.setattr(memory, "free_on_node", lambda: 12 * G)
    assert budget(comm) == 9 * G // comm.size


def test_the_smallest_budget_holds_for_all(comm):
    assert budget(comm, None if comm.rank else "1M") == 2**20


STEP = {"SLURM_STEP_TASKS_PER_NODE": "9,4(x2),7", "SLURM_NODEID": 2}


@pytest.mark.parametrize(
    ("variables", "each"),
    [
        (STEP | {"SLURM_MEM_PER_NODE": 16384}, 4 * G),
        (STEP | {"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_ON_NODE": 12}, 6 * G),
        (STEP | {"SLURM_MEM_PER_NODE": 14336, "SLURM_NODEID": 3}, 2 * G),
    ],
)
def test_slurms_limit_holds_without_a_cgroup(comm, monkeypatch, variables, each):
    monkeypatch.setattr(memory, "free_on_node", lambda: 400 * G)
    monkeypatch.setattr(memory, "_field", lambda path, name: G // 1024)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert budget(comm) == 0.75 * (each - G)
    # `--mem=0` asks for the whole node.
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    monkeypatch.delenv("SLURM_MEM_PER_CPU", raising=False)
    assert budget(comm) > 40 * G
