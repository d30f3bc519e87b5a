"""What the tables say of the paper, in a few sentences."""

from jaxbnp.paper import samplers
from jaxbnp.paper.tables import Row
from jaxbnp.processes.pitman_yor import PitmanYorProcess

_DIGITS, _SIGMAS = 0.001, 4.0


def _bias(row: Row, method: str) -> float:
    return abs(row[f"{method}: variance ratio in theory"] - 1)


def _of_table_1(rows: list[Row]) -> str:
    same = sum(abs(row["ours"] - row["published"]) < _DIGITS for row in rows)
    word = "Agrees" if same == len(rows) else "Differs"
    return f"{word}: {same} of the {len(rows)} entries of Table 1 are within {_DIGITS} of ours."


def _of_table_2(rows: list[Row]) -> str:
    """The paper's entries have the error of 500 paths."""
    gaps = [abs(row["200000 paths"] - row["published"]) / row["500 paths se"] for row in rows]
    if max(gaps) < _SIGMAS:
        return "Agrees: Table 2, within the error of its 500 paths."
    return (
        f"Differs: Table 2, by up to {max(gaps):.0f} standard errors. The paper's inverse-Gaussian "
        "sticks give their generalized inverse-Gaussian law the index -1/2, where stick i needs "
        "-i/2."
    )


def _of_deviations(rows: list[Row]) -> str:
    def same(method: str) -> int:
        ours, theirs = (f"{method}: sd error {x}" for x in ("by the paper's formula", "published"))
        return sum(abs(row[ours] - row[theirs]) < _DIGITS for row in rows)

    return (
        "Differs: Table 3's errors of the deviation are not the samplers'. The paper leaves "
        f"H(1 - H) out of the true deviation. Doing so too gives {same('Algorithm C')} of its "
        f"{len(rows)} figures for Algorithm C, and {same('sticks')} for sticks."
    )


def _of_algorithm_c(rows: list[Row]) -> str:
    """By theory, and so at the paper's size even after a quick run."""
    methods, wins = samplers.pitman_yor(quick=False), []
    for row in rows:
        prior = PitmanYorProcess(row["discount"], row["concentration"])
        own, sticks = (abs(prior.variance_ratio(methods[x]) - 1) for x in ("Algorithm C", "sticks"))
        wins += [f"{row['discount']:g}"] if own < sticks else []
    worst = max(_bias(row, "Ferguson-Klass") for row in rows)
    return (
        f"{'Agrees' if len(wins) == len(rows) else 'Agrees in part'}: the paper finds Algorithm C "
        "better than closed sticks. At the paper's size, theory gives C the truer variance in "
        f"{len(wins)} of {len(rows)} settings: those with discount "
        f"{' or '.join(dict.fromkeys(wins))}. Our default, Ferguson-Klass, is within {worst:.2%} "
        "of the true variance in every one."
    )


def _of_algorithm_d(row: Row) -> str:
    own, sticks = _bias(row, "Algorithm D"), _bias(row, "sticks")
    ours, theirs = (row[f"Algorithm D: sd error{x}"] for x in ("", " published"))
    return (
        f"{'Agrees' if own < sticks else 'Differs'}: the paper finds Algorithm D better than "
        f"closed sticks. In theory its variance is off by {own:.1%}, and theirs by {sticks:.1%} "
        f"once their index is corrected. Its error of the deviation is {ours:.3f} here and "
        f"{theirs:.3f} in the paper, for no cause that we have found."
    )


def verdict(tables: list[list[Row]]) -> list[str]:
    """From the paper's three tables and its inverse-Gaussian comparison."""
    first, second, third, inverse_gaussian = tables
    return [
        _of_table_1(first),
        _of_algorithm_c(third),
        _of_table_2(second),
        _of_deviations(third),
        _of_algorithm_d(inverse_gaussian[0]),
    ]
