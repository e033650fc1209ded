"""The equation of a saved problem, in one line of text."""

from .._parallel.record import Record
from .._small.coefficients import Coefficient, Monomial
from .._small.names import parameter_names
from .._store.description import names_of, terms_of


def equation(problem: Record) -> str:
    names = parameter_names(len(problem["domain"]), names_of(problem).parameters)

    def total(letter: str, terms: list[Record]) -> str:
        keys = list(map(Coefficient.from_record, terms))
        monomials = [key for key in keys if isinstance(key, Monomial)]
        texts = [
            " ".join(
                [names[k] + f"^{powers[k]}" * (powers[k] > 1) for k in powers.axes]
                + [letter + "".join(map(str, powers))]
            )
            for powers in sorted(monomials, key=lambda p: (sum(p), p[::-1]))
        ]
        texts += [
            f"({key.text(names)}) {letter}[{k}]"
            for k, key in enumerate(keys)
            if key not in monomials
        ]
        return " + ".join(texts) or "0"

    def part(letter: str, key: str) -> str:
        return total(letter, terms_of(problem, key))

    mass = f"({part('M', 'mass')}) " if isinstance(problem.get("mass"), list) else "M "
    mass *= "mass" in problem
    forces = [part("b", "source")] * bool(problem["source"]) + [
        f"({total('b', each['vector'])}) {each['name']}(t)" for each in problem.get("inputs", [])
    ]
    start = f"u(0) = {part('u', 'initial')}"
    if "fixed" in problem:
        walls = [
            f"({total('w', each['vector'])})" + f" {each['name']}(t)" * ("signal" in each)
            for each in problem.get("walls", [])
        ]
        start += f", u[fixed] = {' + '.join(walls) or 0}"
    if "output_coefficients" in problem:
        start += f", y = ({part('C', 'output_coefficients')}) u"
    if "order" not in problem:
        right = " + ".join([f"({part('A', 'matrices')}) u", *forces])
        return f"{mass}u' = {right}, {start}"
    damping = f"({part('D', 'damping')}) u' + " * ("damping" in problem)
    left = f"{mass}u'' + {damping}({part('K', 'matrices')}) u"
    return f"{left} = {' + '.join(forces) or 0}, u'(0) = {part('v', 'velocity')}, {start}"


def signals(problem: Record) -> str:
    def text(signal: Record | None) -> str:
        if signal is None:
            return "open"
        return " ".join(signal["text"].split()) or f"{len(signal['series'])} piece(s)"

    driven = problem.get("inputs", []) + [w for w in problem.get("walls", []) if "signal" in w]
    return "; ".join(f"{each['name']}: {text(each.get('signal'))}" for each in driven)
