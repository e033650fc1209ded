"""`parkrylov solve model.toml`, and names and signals in `eval`, `plot` and `info`."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import LogRange, load
from parkrylov._parallel.collective import on_root
from tests.solve.equations import ONE, Equation, rod, sine, table

M, K = rod(6, 3.0)
B, RAMP = np.eye(6), table([0, 0.3, 2], [0, 2, 1])
HEAT = """\
t = 0.5
rtol = 1e-6
u0 = 2
A = { k = "-K.npy", "k*c" = "-0.5*K.npy" }

[eps]
k = { range = [0.5, 2], log = true, label = "cost $5_$", unit = "W/m" }
c = [0, 1]

[inputs.heater]
vector = "b.npy"

[[fixed]]
rows = "rows.txt"
values = { "1" = 3, c = "values.txt" }

[outputs.'=sum(1,"2")']
vector = [0, 1, 0, 0, 0, 0]

[outputs.flux]
vector = { k = "b.npy" }
unit = "W"
"""
HELD = Equation({"k": -K, "k*c": -K / 2}, 0.5, {"k": LogRange(0.5, 2), "c": (0, 1)}, np.full(6, 2))
HELD = replace(HELD, inputs=[(B[2], RAMP)], opened=(0,), outputs={"1": B[[1, 1]] * [[1], [0]]})
HELD.outputs["k"], HELD.walls = B[[2, 2]] * [[0], [1]], [([0, 5], {"1": 3, "c": [1, 2]}, ONE)]
WAVE = """\
stiffness = "K.npy"
mass = { "1/eps" = "M.npy" }
damping = ["0.1*K.npy", "M.npy"]
v0 = "b.npy"
eps = "1:2:log"
[solve]
t = 0.4
rtol = 1e-6
method = "stiff"
[[inputs]]
b = "b.npy"
table = "ramp.csv"
[fixed]
rows = [0]
values = 1
signal = "sin(3*t)"
"""


@pytest.fixture
def write(comm, folder):
    """`write(text)` makes model/model.toml, beside the files that it names."""

    def files(text):
        home = folder / "model"
        home.mkdir(exist_ok=True)
        for name, array in {"K": K, "M": M, "b": B[2]}.items():
            np.save(home / name, array)
        texts = {"rows.txt": "0\n5\n", "values.txt": "1\n2\n", "model.toml": text}
        for name, content in (texts | {"ramp.csv": "t,power\n0,0\n0.3,2\n2,1\n"}).items():
            (home / name).write_text(content)

    return lambda text: (comm.Barrier(), on_root(comm, lambda: files(text)))


def test_names_signals_and_flags(command, write):
    write(HEAT)
    summary = command("solve model/model.toml --t 0.3 --eps c=0:0.5 -o run.h5").stdout
    for words in ("c in [0, 0.5]", "heater: open", "flux: flux (W)", "u[fixed] = ", "0 to 0.3"):
        assert words in summary
    assert "differs in --eps" in command("solve model/model.toml --resume -o run.h5", 2).stderr
    command("solve model/model.toml --eps c=0:0.5 --resume -o run.h5")
    line = "eval run.h5 --eps c=0.2 k=1 2 --signal heater=model/ramp.csv"
    command(f"{line} -o y.csv")
    header, *rows = csv.reader(Path("y.csv").read_text().splitlines())
    assert header == ["t", "k [cost $5_$ (W/m)]", "c", '\'=sum(1,"2")', "flux [flux (W)]"]
    u = HELD.states([0.5], {"k": 2, "c": 0.2}, with_open=True)[0]
    assert_allclose(np.array(rows[1], float), [0.5, 2, 0.2, u[1], 2 * u[2]], 1e-5)
    assert float(command(f"{line} --error").stdout.split()[-1]) < 1e-4
    slope = command("eval run.h5 --eps k=1 --eps c=0 --derivative c=1").stdout.split()[-1]
    assert float(slope) == pytest.approx(load("run.h5").outputs(0.5, (1, 0), (0, 1))[1].real)
    assert "lacks c" in command("eval run.h5 --eps k=1", 2).stderr


@pytest.mark.once
def test_a_plot_takes_names_as_text(command, write):
    write(HEAT)
    command("solve model/model.toml --rtol 1e-3 -o 'a$5_$.h5'")
    command("plot 'a$5_$.h5' --t 0:0.5:5 --outputs flux --signal 'sin(t)' -o run.svg")
    assert "flux (W)" in Path("run.svg").read_text()


def test_a_second_order_problem_goes_on(command, write):
    write(WAVE)
    command("solve model/model.toml")
    command("solve model/model.toml --resume --t 0.6")
    model = Equation(K, 0.6, {"eps": (1, 2)}, None, {"1/eps": M}, inputs=[(B[2], RAMP)], order=2)
    model = replace(model, damping={"0.1": K, "eps": M}, v0=B[2], walls=[([0], 1, sine(3.0))])
    model.check(load("model/model.h5"), 1e-6)
    write(WAVE.replace("3*t", "4*t"))
    assert "differs" in command("solve model/model.toml --resume --t 0.7", 2).stderr


@pytest.mark.once
@pytest.mark.parametrize(
    "old, new, words",
    [
        ("rtol", "rtoll", "line 2: unknown key 'rtoll'; the nearest known key is 'rtol'"),
        (
            "vector = { k",
            "vectr = { k",
            "line 21: unknown key 'vectr'; the nearest known key is 've",
        ),
        ("log = true", "logs = true", "line 7: unknown key 'logs'; the nearest known key is 'log'"),
        ("c = [0, 1]", "c = [1, 0]", "line 8: the range of eps is reversed"),
        ("c = [0, 1]", "c = [0, 1]\natol = 1", "line 9: atol is an option"),
        ('"k*c"', "\"__import__('os')\"", "line 4: "),
        ('"k*c"', "k*c", "not valid TOML"),
        ("u0 = 2", "u0 = true", "line 3: u0 must be"),
        ("u0 = 2", "v0 = 2", "line 3: v0 does not belong"),
        ("t = 0.5", "", "no end time"),
        ("-K.npy", "L.npy", "model/L.npy"),
        ('"rows.txt"', "[0.5]", "line 14: rows must be whole"),
        (
            'vector = "b.npy"',
            'vector = 1\nsignal = "rows.txt"',
            "line 12: model/rows.txt has 1 col",
        ),
        ('vector = "b.npy"', 'signal = "t"', "line 10: heater lacks vector"),
    ],
)
def test_bad_input(command, write, old, new, words):
    write(HEAT.replace(old, new))
    assert words in command("solve model/model.toml", 2).stderr
