"""What the record of a run tells without its rows. It needs neither PETSc nor MPI."""

from typing import Any

from .._errors import InputError
from .._parallel.record import Record, Rows
from .._small.coefficients import constant
from .._small.names import Names
from .._small.ranges import Domain, range_from, range_record
from .outline import Dense, Sparse, map_leaves

# The keys of the sums of matrices, which are also the names of those fields of a `Problem`.
MATRIX_KEYS = "matrices", "mass", "damping"


def without_states(record: Record) -> Record:
    """A record or an outline with a word in the place of all that has a row for each unknown."""

    def small(name: str, leaf: Any) -> Any:
        return "left out" if isinstance(leaf, Rows | Dense | Sparse) else leaf

    def run(whole: Record) -> Record:
        pieces = [each | {"data": {"result": result_of(each)}} for each in whole["pieces"]]
        return whole | {"pieces": pieces}

    steps = list(map(run, record.get("step_responses", [])))
    kept = run(record) | ({"step_responses": steps} if steps else {})
    return map_leaves(kept | {"states": "left out"}, small)


def result_of(piece: Record) -> Record:
    """The part of a piece's data that gives the outputs and the errors."""
    return piece["data"].get("result", piece["data"])


def has_states(record: Record) -> bool:
    return "states" not in record


def require_states(path: Any, record: Record) -> None:
    if not has_states(record):
        raise InputError(
            f"{path} was saved without its states and matrices, so it serves only outputs; open "
            "it with parkrylov.load_outputs, give eval --outputs, or use the whole result"
        )


def terms_of(record: Record, key: str) -> list[Record]:
    """One sum in the record of a problem. Each term holds the keys of its coefficient too."""
    terms = record.get(key, [])
    return terms if isinstance(terms, list) else [terms | constant(len(record["domain"])).record()]


def names_of(record: Record) -> Names:
    return Names.from_record(record["names"]) if "names" in record else Names()


def left_out(record: Record) -> bool:
    """Whether the record of a problem lacks one of its matrices."""
    return any("fingerprint" in term for key in MATRIX_KEYS for term in terms_of(record, key))


def domain_record(domain: Domain) -> list[Record]:
    return list(map(range_record, domain))


def domain_from(record: list[Record]) -> Domain:
    return tuple(map(range_from, record))
