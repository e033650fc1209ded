"""A random case from a seed: a kind of model, its parameters, data, size, units and options."""

import numpy as np
from scipy import linalg

from parkrylov import Disc, LogRange
from tests.cases.case import Case
from tests.cases.layers import Layers, each
from tests.cases.models import KINDS, decades, normal
from tests.conftest import COMPLEX
from tests.solve.equations import ONE, Equation, called, duty, sine, table, total

# A tolerance is sound if it leaves a hundred times what the rounding of the entries does.
_ROUNDING = 100 * np.finfo(float).eps
# Beyond this rate no user would ask for the Krylov method.
_STIFF = 500
SIZES = {"small": 0.66, "medium": 0.16, "large": 0.18}


def random_case(seed, kind=None, size=None, method=None):
    """A large case has over 1,500 unknowns. What is not given is drawn."""
    draft = _Draft(np.random.default_rng(seed))
    draft.draw_model(kind, size)
    draft.draw_parameters(method)
    draft.draw_matrices()
    if draft.chance(0.15):
        draft.hide_an_unstable_mode()
    draft.draw_data()
    draft.grow_unevenly(np.random.default_rng([seed, 1]))
    if draft.small.order == 2 and not draft.small.walls and draft.chance(0.4):
        draft.write_in_first_order()
    return draft.case(method)


class _Draft:
    def __init__(self, rng):
        self.rng, self.words = rng, []

    def chance(self, probability, words=None):
        happens = bool(self.rng.random() < probability)
        self.words += [words] * (happens and bool(words))
        return happens

    def pick(self, choices):
        """From a list, or from a dictionary of probabilities."""
        weights = list(choices.values()) if isinstance(choices, dict) else None
        return list(choices)[self.rng.choice(len(choices), p=weights)]

    def draw_model(self, kind, size):
        rng = self.rng
        kind, self.size = kind or self.pick(KINDS), size or self.pick(SIZES)
        self.model = kind(rng, int(rng.integers(3, 25 if self.size == "small" else 13)))
        self.size = "small" if self.model.across is None else self.size
        self.words += [kind.__name__, self.size, f"rate {self.model.rate:.1g}"]
        self.is_wide = self.chance(0.35, "wide units")
        self.t = float(self.unit() * self.pick({1: 0.88, -1: 0.12}))

    def unit(self):
        return float(decades(self.rng, -12, 12) if self.is_wide else decades(self.rng, -1, 1))

    def draw_parameters(self, method):
        """The ranges, the coefficients that suit them, and the points to look at."""
        count = self.pick({1: 0.83, 2: 0.145, 3: 0.02, 6: 0.005})
        is_easy = self.size == "small" and method != "krylov"
        names = "kcabde"[: count if is_easy else min(count, 2)]
        self.eps, self.keys, self.points = {}, [], [{}, {}, {}]
        for name in names:
            self.eps[name], keys, values = self._range(name, len(names) == 1 and method != "stiff")
            self.keys.append(keys)
            ends = self.rng.permutation(values[:2]).tolist()
            for point, value in zip(self.points, [*ends, values[2]], strict=True):
                point[name] = value
        self.words.append(f"{len(names)} parameter(s)")

    def _range(self, k, may_be_disc):
        rng, hi, draw = self.rng, self.unit(), self.rng.random()
        powers = [k, k, k, f"{k}**2", f"{k}**3"]
        if self.model.is_signed and may_be_disc and self.chance(0.15, "Disc"):
            centre = hi * self.pick([0, 1, 5]) * (np.exp(1j) if COMPLEX else 1)
            return Disc(centre, hi), powers, [centre + hi * x for x in (1, -0.6 + 0.8j, 0.3 - 0.2j)]
        if draw < 0.4:
            lo = hi / float(decades(rng, 0.3, 3))
            keys = [k, k, f"1/{k}", f"sqrt({k})", f"{k}/({hi!r} + {k})", f"log(1 + {k}/{hi!r})"]
            keys += [{"k": lambda k: k**0.7, "c": lambda c: c**-0.3}.get(k, k)]
            inside = lo * (hi / lo) ** rng.random()
            is_log = self.chance(0.7, "LogRange")
            return LogRange(lo, hi) if is_log else (lo, hi), keys, [lo, hi, inside]
        lo = hi * self.pick([0.0, 0.0, 0.5, 0.97, -1.0 * self.model.is_signed])
        keys = [*powers, f"cos({k}/{hi!r})", f"exp(-{k}/{hi!r})", f"1 + sin(4*{k}/{hi!r})"]
        return (lo, hi), keys, [lo, hi, lo + (hi - lo) * rng.random()]

    def terms(self, parts, scale=1.0):
        """The first part is constant. Each other gets a coefficient, which peaks near 1."""
        found = {"1": parts[0] * scale} if len(parts) else None
        for part in parts[1:]:
            self.keys.append(self.keys.pop(0))
            key, other = self.pick(self.keys[0]), self.pick(self.keys[-1])
            if isinstance(key, str) and isinstance(other, str) and self.chance(0.1):
                key = f"({key})*({other})"
            peak = max(abs(total({key: 1.0}, point)) for point in self._samples())
            found[key] = found.get(key, 0) + part * (scale / peak)
        return found

    def _samples(self):
        first, last, _ = self.points
        for shares in np.ndindex((5, 5)[: len(first)]):
            shares = np.resize(shares, len(first)) / 4
            yield {
                k: first[k] + s * (last[k] - first[k]) for k, s in zip(first, shares, strict=True)
            }

    def draw_matrices(self):
        model, t = self.model, self.t
        self.heavy = self.unit() if model.mass else 1.0
        # From K to the A of `Equation`.
        self.stiff = self.heavy / t**2 if model.order == 2 else -self.heavy / t
        varying = self.rng.permutation(model.stiffness[1:])
        K = [model.stiffness[0], *varying[: max(self.rng.integers(1, 3), len(self.eps))]]
        self.small = Equation(self.terms(K, self.stiff), t, self.eps, order=model.order)
        self.small.mass = self.terms(model.mass, self.heavy)
        self.small.damping = self.terms(model.damping, self.heavy / t)
        self.across = self.stiff * (0 * K[0] if self.size == "small" else model.across)
        # The size of the data in each row, and each unknown's unit among its kind.
        self.shares = np.ones(len(K[0]))
        self.words += ["mass terms"] * (len(model.mass) > 1)

    def hide_an_unstable_mode(self):
        """It starts tiny, is coupled faintly or not at all, and may grow only in a window."""
        rng, small, n = self.rng, self.small, len(self.shares)
        growth, key = rng.uniform(4, 18), "1"
        (name, span), *_ = self.eps.items()
        if not isinstance(span, Disc) and self.chance(0.6, "window"):
            lo, hi = sorted(point[name] for point in self.points[:2])
            centre = self.points[2][name]
            width = float(max(hi - centre, centre - lo) / decades(rng, 0, 0.6))
            key = f"1 - (({name} - {centre!r})/{width!r})**2"
        count = 1 + (small.order == 1 and self.chance(0.4))
        turn = decades(rng, 0, 2.5 if self.model.rate > _STIFF else 1.5)
        faint = np.exp(-growth) * decades(rng, -4, 0.5)

        def joined(terms, own):
            return (
                each(lambda X: np.pad(X, (0, count)), terms)
                if own is None
                else terms and (joined(terms, None) | {"1": linalg.block_diag(terms["1"], own)})
            )

        one, spin = np.eye(count), turn * (np.eye(count, k=1) - np.eye(count, k=-1))
        small.A, small.mass = (
            joined(small.A, self.stiff * spin),
            joined(small.mass, self.heavy * one),
        )
        small.damping = joined(small.damping, None)
        rise = linalg.block_diag(np.zeros((n, n)), -(growth**small.order) * self.stiff * one)
        small.A[key] = small.A.get(key, 0) + rise
        small.A["1"][n:, :n] = self.stiff * faint * self.pick([0, 1]) * rng.normal(size=(count, n))
        self.across = linalg.block_diag(self.across, self.stiff * decades(rng, -1, 1) * one)
        self.across *= self.size != "small"
        self.shares = np.append(self.shares, [faint] * count)
        self.model.condition += np.exp(growth)
        self.words.append(f"hidden mode e^{growth:.0f}")

    def grow_unevenly(self, rng):
        """Now and then, by up to e⁶⁰ more at some values of the first parameter than at others."""
        small, model, (name, span) = self.small, self.model, next(iter(self.eps.items()))
        if rng.random() > 0.06 or model.rate > _STIFF or self.shares.min() < 1:
            return
        growth = rng.uniform(12, 24 if small.is_driven or small.source else 60)
        ends = [point[name] for point in self.points[:2]]
        peak = abs(span.centre) + span.radius if isinstance(span, Disc) else max(map(abs, ends))
        mass = (small.mass or {"1": np.eye(len(self.shares))})["1"]
        rise = (growth / self.t) ** small.order * (-1) ** (small.order - 1) * mass / peak
        small.A[name] = small.A.get(name, 0) + rise
        self.words.append(f"uneven growth e^{growth:.0f}")

    def vector(self, scale=1.0):
        rng, n = self.rng, len(self.shares)

        def shape():
            point = np.eye(n)[rng.integers(np.sum(self.shares == 1))] + (self.shares < 1)
            bump = np.exp(-30 * (np.linspace(0, 1, n) - rng.random()) ** 2)
            return self.shares * self.pick([normal(rng, n), bump, point])

        return self.terms([shape(), shape() / 3][: 1 + self.chance(0.25)], scale)

    def signal(self, is_continuous=False):
        rng, t = self.rng, self.t
        times = t * np.r_[0, np.sort(rng.random(rng.integers(1, 8))), 1]
        start, width = rng.uniform(0.01, 0.8), decades(rng, -3, -1)
        choices = [
            sine(float(decades(rng, 0, 2) / t), float(self.pick([0, rng.random()]))),
            table(times, rng.normal(size=len(times))),
            table(t * np.array([0, start, start + width, start + 2 * width, 1]), np.eye(5)[2]),
            duty(float(abs(t) * rng.uniform(0.25, 0.9)), float(rng.uniform(0.2, 0.8)), t),
            table(np.insert(times, 1, times[1]), rng.normal(size=len(times) + 1)),
        ]
        k = rng.integers(3 if is_continuous else 5)
        return called(choices[k]) if k in (0, 3) and self.chance(0.3, "callable") else choices[k]

    def draw_data(self):
        rng, small, n = self.rng, self.small, len(self.shares)
        self.amplitude = size = self.unit()
        force = size * abs(self.stiff) * decades(rng, 0, 1) ** small.order
        for k in range(self.pick({0: 0.74, 1: 0.21, 2: 0.05})):
            small.inputs.append((self.vector(force), self.signal()))
            small.opened += (k,) * self.chance(0.22, "open input")
        self.words += ["inputs"] * bool(small.inputs)
        small.source = self.vector(force) if self.chance(0.25, "source") else None
        if not ((small.inputs or small.source) and self.chance(0.5, "from rest")):
            small.u0 = self.vector(size)
        if small.order == 2 and self.chance(0.4, "v0"):
            small.v0 = self.vector(size * decades(rng, 0, 1) / self.t)
        # A wall must reach a free row.
        held = [row for row in (0, n // 2) if small.A["1"][row + 1 : row + 2, row].any()]
        if n > 4 and self.model.rate < np.inf and held and self.chance(0.2, "fixed"):
            for row in held[: rng.integers(1, 3)]:
                values = self.terms(normal(rng, 2, 1)[: rng.integers(1, 3)], size)
                g = self.signal(is_continuous=small.order == 2) if self.chance(0.5) else ONE
                small.walls.append((np.array([row]), values, g))

    def write_in_first_order(self):
        """u' = r v, as a user of `solve` would write a wave."""
        small, n = self.small, len(self.shares)
        r = self.pick([1.0, self.model.rate if self.model.rate < _STIFF else 10.0]) / abs(self.t)

        def placed(*parts):
            found = {}
            for terms, block in parts:
                for key, X in (terms or {}).items():
                    found[key] = found.get(key, 0) + np.kron(block, X)
            return found or None

        one, force = {"1": np.eye(n)}, [[0, 0], [-1 / r, 0]]
        A = placed((one, [[0, r], [0, 0]]), (small.A, force), (small.damping, np.diag([0, -1])))
        self.small = Equation(
            A,
            self.t,
            self.eps,
            u0=placed((small.u0, [1, 0]), (small.v0, [0, 1 / r])),
            mass=placed((one, np.diag([1, 0])), (small.mass, np.diag([0, 1]))),
            source=placed((small.source, [0, 1 / r])),
            inputs=[(placed((b, [0, 1 / r])), g) for b, g in small.inputs],
            opened=small.opened,
        )
        self.across, self.shares = np.kron(force, self.across), np.tile(self.shares, 2)
        self.words.append("first order")

    def layers(self):
        rng, n = self.rng, len(self.shares)
        if self.size == "small":
            return Layers((1,), True, 0.0, self.across, np.ones(1), np.ones(1))
        count = (rng.integers(1501, 1900) if self.size == "large" else rng.integers(80, 700)) / n
        side = int(np.ceil(count**0.5))
        sides = (side, int(count // side) + 1) if self.chance(0.6, "grid") else (int(count) + 1,)
        x = np.indices(sides).reshape(len(sides), -1).T / sides

        def profile():
            distances = ((x - rng.random(len(sides))) ** 2).sum(axis=1)
            bump = np.exp(-decades(rng, 0.5, 2) * distances)
            return self.pick([bump, bump, 1.0 * (bump == bump.max()), rng.normal(size=len(x))])

        M = (self.small.mass or {"1": np.eye(n)})["1"]
        is_consistent = np.count_nonzero(M) > n and self.chance(1, "consistent mass")
        is_free = self.chance(0.6, "free edges")
        return Layers(sides, is_free, is_consistent / 16, self.across, profile(), profile())

    def units(self):
        """Of the rows and of the unknowns, in two or three groups up to 24 decades apart."""
        n = len(self.shares)
        if not (self.is_wide and self.chance(0.6, "scaled unknowns")):
            return np.ones(n), np.ones(n)
        groups = self.pick([2 * np.arange(n) // n, np.arange(n) % 2, self.rng.integers(3, size=n)])
        reach = self.pick([10, 20, 40])
        rows, units = 2.0 ** self.rng.integers(-reach, reach + 1, (2, 3))[:, groups]
        # A hidden mode stays hidden.
        units = np.where(self.shares < 1, units[self.shares == 1].max(), units)
        return self.pick([units, 1 / units, rows]) if self.small.mass else units, units

    def options(self, method):
        rng, model = self.rng, self.model
        suits = {
            "auto": True,
            "krylov": model.rate <= _STIFF and len(self.eps) <= 3,
            "stiff": (self.size == "small" or not model.oscillates)
            and (COMPLEX or not isinstance(self.eps["k"], Disc)),
        }
        method = method or self.pick([name for name, it in suits.items() if it])
        rtol, least = float(decades(rng, -10, -3)), _ROUNDING * model.condition
        if rtol < least and not self.chance(0.08, "below rounding"):
            rtol = float(min(least * decades(rng, 0, 1), 1e-2))
        options = {"method": method, "rtol": rtol, "atol": 0.0}
        options["t_eval"] = (self.t * np.sort(rng.random(self.pick([0, 0, 2, 12])))).tolist()
        if not isinstance(self.eps["k"], Disc) and self.chance(0.07, "pieces"):
            options["pieces"] = int(rng.integers(2, 4))
        if not self.small.opened and self.chance(0.12, "earliest"):
            options["earliest"] = first = self.t * float(decades(rng, -4, -0.7))
            options["t_eval"] = [t for t in options["t_eval"] if t / first >= 1]
        if method == "krylov":
            ways = {"auto": 0.55, "none": 0.25, "window": 0.1, "full": 0.1}
            options |= {"orthogonalization": self.pick(ways), "tuned": self.chance(0.88)}
        self.words += [method, f"rtol {rtol:.1g}"]
        return options

    def times(self, options):
        """Early and late ones, a stored one, a round one, and one just after a break."""
        rng, small = self.rng, self.small
        first = options.get("earliest", 0.0)
        shares = [decades(rng, -8, -4), decades(rng, -4, -1), rng.random(), 0.8, 1]
        breaks = [s / self.t for g in small.waves for s in g.breaks if 1e-9 < s / self.t < 0.9]
        shares += [self.pick(breaks) + decades(rng, -4, -2)] if breaks else []
        times = {0.0, first, *(self.t * np.array(shares)), *options["t_eval"][-1:]}
        return np.array(sorted((t for t in times if not 0 < abs(t) < abs(first)), key=abs))

    def case(self, method):
        rng, small, layers = self.rng, self.small, self.layers()
        row_units, units = self.units()
        n = layers.count * len(units)
        by_field = np.arange(n).reshape(len(units), -1).T.ravel()
        places = self.pick([np.arange(n), by_field, rng.permutation(n)])
        equation = layers.assemble(small, row_units, units, places)
        if small.opened or self.chance(0.25, "outputs"):
            sensors = normal(rng, 2, 2, n) * (rng.random((2, n)) < 5 / n)
            sensors[0, [0, 1], rng.integers(n, size=2)] = 1
            equation.outputs = self.terms(sensors[: 1 + self.chance(0.3)], self.unit())
        options = self.options(method)
        if small.u0 and self.chance(0.12, "atol"):
            options["atol"] = options["rtol"] * self.amplitude * units.max() * decades(rng, -1, 1)
        times = self.times(options)
        case = Case(self.words, small, layers, units, places, equation, options, times, self.points)
        if self.chance(0.08, "resumed"):
            case.pause = float(self.pick([rng.uniform(0.25, 0.9), 1 - decades(rng, -6, -2)]))
        case.is_loaded = self.chance(0.07, "loaded")
        if options["method"] == "krylov" and case.pause == 1 and not case.is_loaded:
            case.has_shells = len(self.eps) == 1 and not small.mass and self.chance(0.15, "shells")
        return case
